"""The soft PLC."""
