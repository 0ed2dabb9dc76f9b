"""`surgeline commission`: measuring a rig through the real controller, and tuning for what was measured.

`sequence.py` lists the stages. Each stage works the rig through `Controls`, which stands on a `Station`: real processes
for a rig, or virtual time for a rehearsal. What the stages find is gathered in `Findings`.
"""
