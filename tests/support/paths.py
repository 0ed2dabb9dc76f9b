"""The repository's root, and the folder of sample maps and the simulated lab rig that may lie beside it."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
