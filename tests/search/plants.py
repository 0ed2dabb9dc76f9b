"""The configs that are searched: every shipped preset with inputs added, and a few with other settings."""

from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from tests.support.inputs import UNLABELLED_INPUTS

OIL_DELAY_SCANS = 20
VARIANTS = {
    "gt2252+resume": {"supervision.on_reconnect": "resume"},
    "gt2252+no_positions": {"sensors.speed.fitted": False, "sensors.recycle_opening.fitted": False},
    "wet_gas+shadow": {"supervision.on_reconnect": "shadow"},
}
PLANTS = [*shipped("presets"), *VARIANTS]


def plant_config(plant):
    config = load_config(plant.partition("+")[0])
    oil_delay = f"{OIL_DELAY_SCANS * config.control.period:g} s"
    with_inputs = config.with_settings(UNLABELLED_INPUTS | {"interlocks.low_oil.delay": oil_delay})
    return with_inputs.with_settings(VARIANTS.get(plant, {}))
