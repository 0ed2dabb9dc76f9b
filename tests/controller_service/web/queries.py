"""Reading the API as a browser does, and finding things on the page."""

import json

import pytest


def get(client, path):
    """Python would take NaN, but a browser does not."""
    answer = client.get(f"/api/v1/{path}").raise_for_status()
    return json.loads(answer.text, parse_constant=lambda word: pytest.fail(f"{path} holds {word}"))


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)
