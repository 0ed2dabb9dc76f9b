"""The stage that identifies the hardware from the recording of the strokes and the steps."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from surgeline.commissioning.identification.fit import fit_run
from surgeline.commissioning.identification.report import fitted_settings, warning
from surgeline.commissioning.identification.run_log import RunLog, recorded_log
from surgeline.commissioning.procedure.findings import Findings
from surgeline.commissioning.procedure.plan import ThrottleKind
from surgeline.commissioning.procedure.station import THROTTLE_COMMAND, RigFaultError
from surgeline.commissioning.procedure.throttle import Throttle
from surgeline.commissioning.tuning.envelope import THROTTLE
from surgeline.commissioning.tuning.settings import Settings, quantity
from surgeline_core import units
from surgeline_core.config.validated import Config

# A model whose error is this many times what `identify` accepts is not used. Less is common near choke.
GROSS_MISFIT = 3.0
AMBIENT_CHANGE = 0.02  # a suction or a back pressure is stored if it differs from its nominal value by this share


@dataclass(frozen=True)
class RecordedSteps:
    """The part of a recording in which the tests ran. Times are in s, and `period` is the scan's."""

    path: Path
    began: float
    ended: float
    period: float


def _with_throttle_commands(log: RunLog, throttle: Throttle) -> RunLog:
    """The recorder does not see the throttle's command, which the fit needs if its position is not measured."""
    if f"Sensors.{THROTTLE}" in log.columns or throttle.kind is ThrottleKind.FIXED:
        return log
    times, openings = np.array(throttle.commands or [(0.0, throttle.most)]).T  # a hand valve was opened fully
    latest = np.maximum(np.searchsorted(times, log.time) - 1, 0)
    return replace(log, columns=log.columns | {THROTTLE_COMMAND: openings[latest]})


def _ambient_settings(config: Config, log: RunLog) -> Settings:
    settings: Settings = {}
    for name in ("suction_pressure", "back_pressure"):
        disturbance = config.disturbances[name]
        median = float(np.nanmedian(log.columns.get(f"Sensors.{name}", [disturbance.nominal])))
        if abs(median / disturbance.nominal - 1) > AMBIENT_CHANGE and disturbance.min < median < disturbance.max:
            settings[f"disturbances.{name}.nominal"] = quantity(median, units.PRESSURE, 4)
    return settings


def identify_hardware(findings: Findings, steps: RecordedSteps, throttle: Throttle) -> None:
    """Fit the model, and add the result to `findings`. Raises RigFaultError if the model is far from the rig."""
    scan: Settings = dict.fromkeys(("control.period", "control.max_period"), f"{steps.period!r} s")
    config = findings.measured_config.with_settings(scan)
    log = _with_throttle_commands(recorded_log(steps.path, config, steps.began, steps.ended), throttle)
    ambient = _ambient_settings(config, log)
    findings.identification = result = fit_run(config.with_settings(ambient), log)
    if max(channel.error_ratio for channel in result.channels) > GROSS_MISFIT:
        raise RigFaultError(warning(result))
    if result.unexplained:
        findings.open_points.append(
            f"The model follows {' and '.join(result.unexplained)} only roughly, so the uncertainties are too narrow. "
            "The verification judges the result."
        )
    fitted = fitted_settings(result)
    if throttle.kind is ThrottleKind.FIXED and THROTTLE not in config.sensors:
        throttle_keys = (f"valves.{THROTTLE}.", f"parameters.{config.model.valves[THROTTLE]}")
        fitted = {key: value for key, value in fitted.items() if not key.startswith(throttle_keys)}
        findings.open_points.append("The throttle's opening is not known, so its fitted capacity is not stored.")
    findings.measured |= ambient | fitted
