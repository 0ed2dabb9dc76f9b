"""Measurement validation and state estimation."""
