"""The flags that say how to read a user's table, for fit-map and identify."""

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
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet, TDMS group or MAT variable.")]
Where = Annotated[list[str] | None, option("--where", "COLUMN=VALUE", "Read only the rows with this value.")]


def _pairs(flag: str, texts: list[str] | None, form: str) -> dict[str, str]:
    """Parse texts with an equals sign. `form` is what an error message expects, such as "QUANTITY=UNIT"."""
    values = {}
    for text in texts or ():
        quantity, _, value = text.partition("=")
        if not quantity.strip() or not value.strip():
            raise BadInputError(f"{flag} {text}: expected {form}")
        values[quantity] = value.strip()
    return values


def table_hints(
    columns: list[str] | None,
    units: list[str] | None,
    decimal: Decimal | None,
    sheet: str | None,
    where: list[str] | None,
) -> "Hints":
    """Collect the flags for the table reader. Raises BadInputError."""
    from surgeline_core.files.table import Hints

    mark: DecimalMark | None = None
    if decimal is not None:
        mark = "," if decimal is Decimal.comma else "."
    return Hints(
        _pairs("--column", columns, "QUANTITY=NAME"),
        _pairs("--unit", units, "QUANTITY=UNIT"),
        mark,
        sheet,
        _pairs("--where", where, "COLUMN=VALUE"),
    )
