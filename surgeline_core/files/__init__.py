"""Reading users' text files and tables in their many formats, and writing files safely."""
