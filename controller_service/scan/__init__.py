"""The scan as a pure step, with no I/O and no clock. Start reading at `Controller.step` in controller.py."""
