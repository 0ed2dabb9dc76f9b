"""From a compressor map's file to a fitted map in a config."""
