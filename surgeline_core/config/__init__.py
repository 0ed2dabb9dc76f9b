"""Config files: their schema, layers and error messages."""
