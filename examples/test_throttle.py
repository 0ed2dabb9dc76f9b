"""A test of your own, with the fixture that comes with Surgeline. Run it with `pytest examples`."""

import pytest


@pytest.mark.surgeline("gt2252", initial={"Setpoints.discharge_pressure": "2.2 bar"})
def test_the_recycle_valve_takes_what_the_throttle_does_not(surgeline_bench):
    for opening in (85, 70):
        surgeline_bench.write("Disturbances.throttle_opening", opening)
        surgeline_bench.wait_for("Truth.discharge_pressure", "2.2 bar", within="0.01 bar", hold=0.5)
    assert surgeline_bench.read("Commands.recycle_opening") > 5
    assert surgeline_bench.read("Truth.surge_cycles") == 0
