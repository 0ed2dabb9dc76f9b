"""The server process: the start-up of SCADA, the page, the recorder and the log, which the scan never waits for."""
