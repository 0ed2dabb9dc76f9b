"""Offline HTML reports and JUnit XML."""
