"""The operator page and the JSON API."""
