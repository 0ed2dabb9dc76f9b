from dataclasses import replace

import pytest

from surgeline_core.config.document import Document
from surgeline_core.config.load import load_config
from surgeline_core.config.validated import Config
from tests.support.lab_rig import data_sheet_in


@pytest.fixture(scope="session")
def data_sheet(tmp_path_factory):
    """The lab rig's, with only one of the preset's laws, which makes the tuning three times as quick."""
    preset, *layers = load_config(str(data_sheet_in(tmp_path_factory.mktemp("lab")))).document.layers
    table = preset.table | {
        "laws": {"pi": preset.table["laws"]["pi"]},
        "control": preset.table["control"] | {"law": "pi"},
    }
    return Config(Document((replace(preset, table=table), *layers)))
