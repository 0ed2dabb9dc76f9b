"""The manual keeps up with the product."""

import re

import pytest
import typer

from controller_service.signals.alarms import alarm_catalog
from surgeline.cli.main import app
from surgeline_core.config.load import load_config
from surgeline_core.schema import control, field_io, hardware, services, signals, tag_mapping
from surgeline_core.schema.section import Section
from tests.support.paths import ROOT

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))}


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", PAGES[page])
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_leads_somewhere_and_the_readme_reaches_every_page():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, anchor)
        assert page.name == "README.md" or f"({page.relative_to(ROOT).as_posix()})" in PAGES[ROOT / "README.md"]


def test_every_command_is_listed():
    text = PAGES[ROOT / "docs/commands.md"]
    assert [name for name in typer.main.get_command(app).commands if f"`{name}" not in text] == []


@pytest.mark.parametrize("module", [control, field_io, hardware, services, signals, tag_mapping])
def test_every_config_key_is_named(module):
    words = set(re.findall(r"\w+", "".join(PAGES.values())))
    sections = [item for item in vars(module).values() if isinstance(item, type) and issubclass(item, Section)]
    assert {key for section in sections for key in section.model_fields} - words == set()


def test_every_alarm_is_explained():
    config, text = load_config("gt2252_lab"), PAGES[ROOT / "docs/safety.md"]
    signal = "|".join(config.sensors)
    names = {re.sub(rf"^(?:{signal})(?=_)", "", alarm.name) for alarm in alarm_catalog(config)}
    assert [name for name in names if f"{name}`" not in text] == []
