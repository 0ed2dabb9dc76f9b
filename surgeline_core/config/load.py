"""Loading a config: from a preset, a file or a stored table."""

from collections.abc import Sequence
from pathlib import Path

from surgeline_core.config.document import Document, Layer, Table
from surgeline_core.config.extends import read_document
from surgeline_core.config.validated import Config

DEFAULT_CONFIG = "gt2252"


def load_config(name: str = DEFAULT_CONFIG, overrides: Sequence[Layer] = (), beside: Path = Path()) -> Config:
    """Load and validate a config. Raises BadInputError with the file, line and key.

    Args:
        name: A preset's name, or a file's path.
        overrides: Layers that override the file, such as those of `--set`.
        beside: The folder from which a relative path starts.
    """
    return Config(Document((*read_document(name, beside).layers, *overrides)))


def config_from_table(table: Table, source: str) -> Config:
    """Rebuild a config from `config.document.table`, as stored in a recording or passed to another process.

    `source` names the table in error messages.
    """
    return Config(Document((Layer(source, table),)))
