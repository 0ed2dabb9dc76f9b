"""The flags that say how to read a user's CSV file or workbook, for fit-map and identify."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from surgeline.cli.options import option
from surgeline_core.errors import BadInputError

if TYPE_CHECKING:
    from surgeline_core.files.cells import DecimalMark
    from surgeline_core.files.table import Hints


class Decimal(StrEnum):
    """The values of `--decimal`."""

    point = "point"
    comma = "comma"


Columns = Annotated[
    list[str] | None, option("--column", "QUANTITY=NAME", "A quantity's column, by name or number, or `none`.")
]
Units = Annotated[list[str] | None, option("--unit", "QUANTITY=UNIT", "A column's unit, such as flow=kg/h.")]
DecimalFlag = Annotated[Decimal | None, typer.Option("--decimal", help="The decimal mark, where 1,234 is ambiguous.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]


def _by_quantity(flag: str, texts: list[str] | None, value_name: str) -> dict[str, str]:
    """Parse `QUANTITY=VALUE` texts. `value_name` is what an error message calls the value."""
    values = {}
    for text in texts or ():
        quantity, _, value = text.partition("=")
        if not quantity.strip() or not value.strip():
            raise BadInputError(f"{flag} {text}: expected QUANTITY={value_name}")
        values[quantity] = value.strip()
    return values


def table_hints(
    columns: list[str] | None, units: list[str] | None, decimal: Decimal | None, sheet: str | None
) -> "Hints":
    """Collect the four flags for the table reader. Raises BadInputError."""
    from surgeline_core.files.table import Hints

    mark: DecimalMark | None = None
    if decimal is not None:
        mark = "," if decimal is Decimal.comma else "."
    return Hints(_by_quantity("--column", columns, "NAME"), _by_quantity("--unit", units, "UNIT"), mark, sheet)
