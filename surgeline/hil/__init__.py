"""Running the real services as child processes, and working them over OPC UA."""
