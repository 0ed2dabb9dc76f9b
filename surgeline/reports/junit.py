"""Verdicts as JUnit XML: a suite for each scenario and law, and a case for each expectation."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.result import Result
from surgeline_core.files.output import write_text

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_COUNTED = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}


@dataclass(frozen=True)
class Suite:
    """The verdicts of one run, which took `seconds` on the wall clock."""

    name: str
    seconds: float
    verdicts: list[Verdict]
    properties: dict[str, str] = field(default_factory=dict)
    spoiled: str | None = None  # why the run is neither a pass nor a failure
    waived: bool = False  # a check that could not be evaluated is written as skipped, not as an error


def suite_of(result: Result) -> Suite:
    """The suite of one scenario's run, with the law and the measures as properties."""
    properties = {"law": result.law, **{name: str(figure) for name, figure in result.measures.items()}}
    name = f"{result.scenario.name} with {result.law}"
    return Suite(name, result.wall_seconds, result.verdicts, properties, result.spoiled, result.waived)


def _add_case(parent: Element, suite: Suite, verdict: Verdict, seconds: float) -> None:
    case = SubElement(parent, "testcase", classname=suite.name, name=verdict.expectation, time=f"{seconds:.3f}")
    if suite.spoiled:  # an error, because CI would count a skipped case as a success
        SubElement(case, "error", type="spoiled", message=suite.spoiled)
    elif verdict.passed is None and suite.waived:
        SubElement(case, "skipped", message=verdict.finding)
    elif verdict.passed is None:
        SubElement(case, "error", type="unjudged", message=verdict.finding)
    elif not verdict.passed:
        failure = SubElement(case, "failure", type="expectation", message=f"found {verdict.finding}")
        failure.text = f"Expected: {verdict.expectation}\nFound: {verdict.finding}"
    SubElement(case, "system-out").text = verdict.finding


def write_junit(path: Path, suites: Iterable[Suite]) -> None:
    """Write the suites as one file. A suite without verdicts gets one passing case."""
    root = Element("testsuites", name="surgeline")
    for suite in suites:
        element = SubElement(root, "testsuite", name=suite.name, time=f"{suite.seconds:.3f}")
        properties = SubElement(element, "properties")
        for name, value in suite.properties.items():
            SubElement(properties, "property", name=name, value=value)
        verdicts = suite.verdicts or [Verdict("the scenario runs to its end", True, "it has no expectations")]
        for verdict in verdicts:
            _add_case(element, suite, verdict, suite.seconds / len(verdicts))
    for element in (root, *root):
        element.attrib |= {name: str(len(element.findall(f".//{tag}"))) for name, tag in _COUNTED.items()}
    indent(root)
    text = _NOT_IN_XML.sub("\ufffd", tostring(root, encoding="unicode"))
    write_text(path, f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
