"""The source keeps the layers that docs/design.md draws, and the public names explain themselves."""

import inspect
import re
import shutil
import subprocess
import sys
from collections import Counter
from itertools import combinations, permutations, product
from pathlib import Path

import pytest

import surgeline
from surgeline import extend
from tests.support.paths import ROOT
from tests.support.tools import require

PACKAGES = ("surgeline", "controller_service", "plant_emulator", "surgeline_core")


def drawn_layers():
    """For each package, its rows of folders from the top down."""
    diagram = (ROOT / "docs/design.md").read_text(encoding="utf-8").split("```")[1]
    layers = {}
    for line in diagram.splitlines():
        if (package := line.partition(":")[0]) in PACKAGES:
            rows = layers[package] = []
        elif folders := re.findall(r"(\w+)/(?= )", line):
            rows.append([f"{list(layers)[-1]}.{folder}" for folder in folders])
    return layers


def test_the_diagram_shows_every_folder():
    drawn = {folder for rows in drawn_layers().values() for row in rows for folder in row}
    assert drawn == {f"{p}.{path.parent.name}" for p in PACKAGES for path in (ROOT / p).glob("*/__init__.py")}


def forbidden_imports():
    for rows in drawn_layers().values():
        for upper, lower in combinations(rows, 2):
            yield from product(lower, upper)
        for row in rows:
            yield from permutations(row, 2)
    yield from ((lower, upper) for upper, lower in combinations(PACKAGES, 2))
    yield "controller_service", "plant_emulator"
    yield "controller_service.field.pubsub", "controller_service.field.opcua_client"
    yield "controller_service.laws.mpc", "controller_service.laws.pi"
    yield "surgeline.commissioning.maps", "surgeline.commissioning.tuning"


def test_lint_names_every_upward_import_and_every_pair_of_files_that_import_each_other(tmp_path):
    linter = require(shutil.which("lint-imports", path=Path(sys.executable).parent), "import-linter")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__", "static"))
    forbidden = list(forbidden_imports())
    for importer, imported in forbidden:
        with (tmp_path / importer.replace(".", "/") / "__init__.py").open("a") as file:
            file.write(f"import {imported}\n")
    (tmp_path / "surgeline_core/files/one.py").write_text("import surgeline_core.files.other\n")
    (tmp_path / "surgeline_core/files/other.py").write_text("import surgeline_core.files.one\n")
    done = subprocess.run([linter, "--no-cache"], cwd=tmp_path, capture_output=True, encoding="utf-8")
    report = " ".join(done.stdout.split())
    assert done.returncode == 1
    assert len(forbidden) > 100
    assert [pair for pair in forbidden if "{} is not allowed to import {}:".format(*pair) not in report] == []
    assert "No cycles are allowed in surgeline_core.files." in report


def test_no_file_name_is_used_more_than_twice():
    names = Counter(path.name for package in PACKAGES for path in (ROOT / package).rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 2] == []


def public_callables():
    for module in (surgeline, extend):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item) or inspect.isclass(item):
                yield name, item
            for member, value in vars(item).items() if inspect.isclass(item) else ():
                if inspect.isfunction(value) and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(item, member)


@pytest.mark.parametrize("name", dict(public_callables()))
def test_each_public_name_documents_its_arguments(name):
    item = dict(public_callables())[name]
    text = inspect.getdoc(item) or ""
    function = vars(item).get("__init__") if inspect.isclass(item) else item
    arguments = list(inspect.signature(function).parameters) if function else []
    assert text
    assert not text.startswith(f"{name}(")  # what a dataclass gets by default
    assert [argument for argument in arguments if argument != "self" and not re.search(rf"\b{argument}\b", text)] == []
