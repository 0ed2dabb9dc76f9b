"""The manual keeps up with the product. `make docs` checks the built site; these tests check the plain Markdown."""

import re
import shlex

import pytest
import typer

from controller_service.signals.alarms import alarm_catalog
from doc_tools import DOCS, config_keys, pictures
from doc_tools.markdown import attributes, docstring, table
from doc_tools.mkdocs_hooks import on_page_content
from doc_tools.reference import current_pages
from surgeline.cli.main import app
from surgeline_core.config.load import load_config
from surgeline_core.config.top_level import ConfigFile
from surgeline_core.schema import control, field_io, hardware, services, signals, tag_mapping
from surgeline_core.schema.section import Section
from tests.support.paths import ROOT

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *DOCS.rglob("*.md"))}


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", PAGES[page])
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        yield (page.parent / name).resolve() if name else page, anchor


def test_every_link_leads_somewhere_and_the_index_reaches_every_page():
    for page in PAGES:
        for target, anchor in links(page):
            assert target.exists(), (page.name, target)
            assert not anchor or anchor in anchors(target), (page.name, anchor)
    assert set(PAGES) - {target for target, _ in links(DOCS / "index.md")} == {ROOT / "README.md", DOCS / "index.md"}


def test_the_generated_pages_are_up_to_date():
    assert [path.name for path, text in current_pages().items() if text != PAGES[path]] == [], "run: make docs"


def test_the_reference_has_every_table_of_the_config():
    modules = (control, field_io, hardware, services, signals, tag_mapping)
    items = (item for module in modules for item in vars(module).values())
    sections = {item for item in items if isinstance(item, type) and issubclass(item, Section)}
    listed = {section for group in config_keys.TABLES.values() for section in group}
    assert sections - listed == {Section, signals.Ranged}
    text = PAGES[DOCS / "reference/config.md"]
    assert [key for key in ConfigFile.model_fields if not re.search(rf"`\[?{key}[].`]", text)] == []


def test_every_command_in_the_manual_has_the_flags_that_it_is_given():
    root, checked = typer.main.get_command(app), 0
    for page, text in PAGES.items():
        for line in re.findall(r"(?m)(?:^|`)surgeline ([a-z][^`\n]*)", text.replace("\\\n", " ")):
            name, *words = shlex.split(line, comments=True)
            command = root.commands[name]
            command = command.commands[words[0]] if hasattr(command, "commands") else command
            known = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
            assert {word for word in words if word.startswith("--")} <= known, (page.name, line)
            checked += 1
    assert checked > 80


def test_every_alarm_has_its_cause_and_remedy_under_its_severity():
    text = PAGES[DOCS / "reference/alarms.md"]
    parts = dict(zip(("TRIP", "HIGH", "WARNING"), text.split("\n## ")[1:], strict=True))
    rows = {severity: re.findall(r"(?m)^\| (`.*?) \| .+ \| .+ \|$", part) for severity, part in parts.items()}
    config = load_config("gt2252_lab").with_settings({"inputs.door.description": "A contact"})
    kinds = {"sensor": config.sensors, "actuator": config.actuators, "input": config.inputs}
    for alarm in alarm_catalog(config):
        # An optional sensor's alarms are listed as the trips that they are for a required one.
        severities = {alarm.severity.name} | ({"TRIP"} if alarm.message.startswith("Sensors.") else set())
        names = {re.sub(rf"^({'|'.join(owners)})_", f"<{kind}>_", alarm.name) for kind, owners in kinds.items()}
        assert any(f"`{name}`" in row for name in names for severity in severities for row in rows[severity]), alarm


def test_the_script_draws_every_picture_but_the_screenshot(tmp_path):
    pictures.draw_all(tmp_path)
    shown = {target.name for page in PAGES for target, _ in links(page) if target.parent.name == "images"}
    assert {path.name for path in tmp_path.iterdir()} == shown - {"operator-page.png"}


def test_a_quantity_stays_on_one_line_except_in_code():
    html = '<p title="1 s">190 000 rpm and 2 scans: <code>"5 ms"</code></p>'
    assert on_page_content(html) == html.replace("190 000 rpm", "190\u00a0000\u00a0rpm")


def test_a_docstring_becomes_markdown():
    class Base:
        """A base.

        Attributes:
            low: The lower end,
                in s.
        """

    class Documented(Base):
        """A range: from low to high.

        Attributes:
            high: The upper end.

        Returns:
            Nothing at all.
        """

    assert attributes(Documented) == {"low": "The lower end, in s.", "high": "The upper end."}
    expected = (
        "A range: from low to high.\n\n**Attributes**\n\n- `high`: The upper end.\n\n**Returns.** Nothing at all."
    )
    assert docstring(Documented) == expected
    with pytest.raises(ValueError, match="bar"):
        table(["a"], [["b|c"]])
