"""The shipped plant models."""
