"""Who may connect, and what they may do. The same for OPC UA and HTTP."""
