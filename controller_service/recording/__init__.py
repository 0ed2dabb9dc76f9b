"""The flight recorder, the audit trail and retained state."""
