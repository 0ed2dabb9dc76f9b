"""The data that every stage of the scan shares: a reading from the plant, and the alarms."""
