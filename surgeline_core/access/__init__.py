"""Who may connect, and what they may do. The rules are the same for OPC UA and HTTP."""
