"""A whole identification: the config's numbers, and which trim each valve has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surgeline.commissioning.identification.output_error import Identification, fit_unknowns
from surgeline.commissioning.identification.report import fitted_settings
from surgeline.commissioning.identification.run_log import RunLog
from surgeline.commissioning.identification.trim_family import TrimVerdict, nearest_shape, shape_keys, trim_for
from surgeline.commissioning.identification.unknowns import Unknown, choose_unknowns
from surgeline_core.config.validated import Config
from surgeline_core.schema.hardware import Valve
from surgeline_core.units import NUMBER

LEAST_TRAVEL = 0.3  # a run shows a valve's trim only if the valve moves over this share of its travel
AT_NOISE = 1.2  # no other trim is tried if every sensor's error is within this many times its noise
TRIM_EVIDENCE = 0.1  # another trim must lower `Identification.misfit` by this much
# The prior standard deviations of a trim's power and exponent. They are wide, as the trim may be of another kind.
POWER_PRIOR, EXPONENT_PRIOR = 2.0, 6.0


def _travel_range(log: RunLog, valve: str) -> tuple[float, float]:
    """Return the least and the largest opening in the run. Both are 0 if the log lacks the valve."""
    tag = log.first_of(f"Sensors.{valve}", f"Commands.{valve}", f"Disturbances.{valve}")
    if tag is None:
        return 0.0, 0.0
    low, high = np.clip(np.nanpercentile(log.columns[tag], [1, 99]), 0, 1)
    return float(low), float(high)


def _shape_unknowns(name: str, valve: Valve) -> list[Unknown]:
    return [
        Unknown(key, key, NUMBER, start, prior, additive=True)
        for key, start, prior in zip(shape_keys(name), nearest_shape(valve), (POWER_PRIOR, EXPONENT_PRIOR), strict=True)
    ]


def _with_free_trims(config: Config, first: Identification, verdicts: list[TrimVerdict]) -> list[TrimVerdict]:
    """Fit the gas's parameters again with each determined trim free, and return the verdicts that follow."""
    free = {verdict.valve: verdict for verdict in verdicts if verdict.is_determined}
    # The actuators' values do not depend on the trims, so they are taken from the first fit.
    settings = {key: value for key, value in fitted_settings(first).items() if key.startswith("actuators.")}
    config = config.with_settings(settings | {verdict.key: verdict.written for verdict in free.values()})
    replaced = ("actuators.", "sensors.", *(f"valves.{name}.rangeability" for name in free))
    unknowns = [unknown for unknown in choose_unknowns(config, ()) if not unknown.key.startswith(replaced)]
    for name in free:
        unknowns += _shape_unknowns(name, config.model.hardware.valves[name])
    second = fit_unknowns(config, first.log, unknowns)
    if second.misfit > first.misfit - TRIM_EVIDENCE:
        return verdicts
    values = {estimate.unknown.key: estimate.value for estimate in second.estimates}
    for name, verdict in free.items():
        power, exponent = (values[key] for key in shape_keys(name))
        free[name] = replace(
            verdict, found=trim_for(power, exponent, verdict.configured, *_travel_range(first.log, name))
        )
    return [free.get(verdict.valve, verdict) for verdict in verdicts]


def _configured_trims(config: Config, log: RunLog) -> list[TrimVerdict]:
    verdicts = []
    for name in config.model.valves:
        trim = config.model.hardware.valves.get(name, Valve()).trim
        low, high = _travel_range(log, name)
        verdicts.append(TrimVerdict(name, trim, trim, is_determined=high - low >= LEAST_TRAVEL))
    return verdicts


def fit_run(config: Config, log: RunLog, requested: Sequence[str] = ()) -> Identification:
    """Fit the config to a run. Raises BadInputError.

    Args:
        requested: As in `choose_unknowns`. The trims are examined only if it is empty.
    """
    result = fit_unknowns(config, log, choose_unknowns(config, requested))
    if requested:
        return result
    verdicts = _configured_trims(config, log)
    is_at_noise = all(channel.rms(channel.after) <= AT_NOISE * channel.noise for channel in result.channels)
    if not is_at_noise and any(verdict.is_determined for verdict in verdicts):
        with_free_trims = _with_free_trims(config, result, verdicts)
        if changed := {verdict.key: verdict.written for verdict in with_free_trims if verdict.has_changed}:
            config = config.with_settings(changed)
            with_new_trims = fit_unknowns(config, log, choose_unknowns(config, ()))
            if with_new_trims.misfit < result.misfit - TRIM_EVIDENCE:
                result, verdicts = with_new_trims, with_free_trims
    return replace(result, trims=verdicts)
