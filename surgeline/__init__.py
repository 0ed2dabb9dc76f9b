"""The command line and the test bench."""
