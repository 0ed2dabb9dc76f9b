"""Hypothesis settings for tests that must give the same result on every run."""

from hypothesis import settings


def seeded(examples, **options):
    """A decorator that draws the same examples each time, and sets no deadline for them."""
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None, **options)
