"""What a rig did, from a recording or a logger's table: sensors, commands and known disturbances against time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller_service.recording.reader import Recording, is_recording, open_recording
from controller_service.signals.alarms import own_alarm
from surgeline_core.config import document
from surgeline_core.config.load import DEFAULT_CONFIG, Config, load_config
from surgeline_core.errors import BadInputError
from surgeline_core.files.headings import Quantity
from surgeline_core.files.rows import Limits, open_rows
from surgeline_core.files.table import Hints, Table, missing_column, read_table
from surgeline_core.physics.model import capacity_name
from surgeline_core.plant_tags import signal_range
from surgeline_core.trace import Array
from surgeline_core.units import DIFFERENTIAL_PRESSURE, NUMBER, TIME

LIMITS = Limits(bytes=512 * 2**20, rows=2_000_000)
MIN_SAMPLES = 50
LONGEST_GAP = 10  # sample intervals that an input may be unknown for
MAP_OFFSET = "head_error"
SATURATION = 0.005  # a differential pressure this near to an end of its range may really lie beyond it
_TIME = Quantity("time", (TIME,), ("t", "timestamp", "time stamp", "date time", "elapsed", "elapsed time", "zeit"))
_SURGE = "Alarms.surge"


@dataclass(frozen=True)
class RunLog:
    """SI columns by tag name, NaN where there is no value. Time rises, in seconds."""

    name: str
    time: Array
    columns: dict[str, Array]
    notes: tuple[str, ...] = ()

    @property
    def interval(self) -> float:
        return float(np.median(np.diff(self.time)))

    def rows(self, rows: slice) -> "RunLog":
        return replace(self, time=self.time[rows], columns={tag: values[rows] for tag, values in self.columns.items()})

    def first_of(self, *tags: str) -> str | None:
        return next((tag for tag in tags if tag in self.columns), None)

    def filled(self, tag: str) -> Array:
        """A column with straight lines across its gaps."""
        known = ~np.isnan(self.columns[tag])
        return np.interp(self.time, self.time[known], self.columns[tag][known])


def is_measurable(config: Config, signal: str) -> bool:
    """The errors of the map and of the valves' capacities are signals too, but no rig can log them."""
    return not signal.startswith(MAP_OFFSET) and signal not in map(capacity_name, config.model.valves)


def _unknown_alarms(config: Config) -> dict[str, str]:
    """For each command, the tag that is true while its value is only a guess."""
    return {f"Commands.{name}": f"Alarms.{own_alarm(config, f'{name}_unknown')}" for name in config.actuators}


def _without_guesses(columns: dict[str, Array], config: Config) -> dict[str, Array]:
    known = dict(columns)
    for command, alarm in _unknown_alarms(config).items():
        if (unknown := known.pop(alarm, None)) is not None and command in known:
            known[command] = np.where(unknown > 0, np.nan, known[command])
    return known


def _quantities(config: Config) -> list[Quantity]:
    """A log may hold sensors that the controller lacks, such as a flow meter. The truth of a simulation is not read."""
    model, measured = config.model, frozenset({"measured", "actual", "sensor", "pv", "feedback"})
    signals = {name: signal for name, signal in model.signals.items() if is_measurable(config, name)}
    sensed = {*config.true_sensors, *(state.name for state in model.states), *config.actuators, *config.disturbances}
    commanded = ("command", "cmd", "demand", "setpoint", "sp")
    return [
        _TIME,
        *(Quantity(f"Sensors.{n}", (s.dimension,), (n,), measured) for n, s in signals.items() if n in sensed),
        *(
            Quantity(f"Commands.{n}", (signals[n].dimension,), (f"commanded {n}", *(f"{n} {c}" for c in commanded)))
            for n in config.actuators
        ),
        *(Quantity(f"Disturbances.{n}", (signals[n].dimension,)) for n in config.disturbances if n in signals),
        *(Quantity(machine.signal(_SURGE), (NUMBER,)) for machine in model.machines),
        *(Quantity(alarm, (NUMBER,)) for alarm in _unknown_alarms(config).values()),
    ]


def _check_ranges(table: Table, config: Config) -> None:
    """A column that lies outside its transmitter's range is in another unit than it says, or is another signal."""
    for tag, column in table.columns.items():
        signal = tag.partition(".")[2]
        if signal in config.model.signals and not np.isnan(column.values).all():
            (low, high), usual = signal_range(config, signal), float(np.nanmedian(column.values))
            if not low - 0.02 * (high - low) <= usual <= high + 0.02 * (high - low):
                show = column.dimension.show
                raise BadInputError(
                    f"{table.name}: column {column.heading!r} is near {show(usual)}, outside the config's {show(low)} "
                    f"to {show(high)}; give its unit with --unit {tag}=UNIT (barg for gauge), or the rig with --config"
                )


def _in_time_order(table: Table) -> tuple[Array, dict[str, Array]]:
    """Rows of one time are joined, as some loggers give each channel a row of its own."""
    stamps = table.columns["time"].values
    if np.isnan(stamps).any():
        raise BadInputError(f"{table.name}:{table.lines[np.isnan(stamps).argmax()]:.0f}: the time is missing")
    time, slots = np.unique(stamps, return_inverse=True)
    columns = {}
    for tag in (tag for tag in table.columns if tag != "time"):
        values = table.columns[tag].values
        known = np.flatnonzero(~np.isnan(values))[::-1]
        columns[tag] = merged = np.full(len(time), np.nan)
        merged[slots[known]] = values[known]
        if len(clashes := known[merged[slots[known]] != values[known]]):
            raise BadInputError(
                f"{table.name}:{table.lines[clashes[-1]]:.0f}: this time occurs before with other values; "
                "the file must hold one run, with time stamps finer than its sampling"
            )
    is_clock = table.columns["time"].is_clock or (len(time) and time[0] > 1e9)
    return time - (time[0] if is_clock else 0.0), columns


def _without_empty(columns: dict[str, Array]) -> dict[str, Array]:
    return {tag: values for tag, values in columns.items() if not np.isnan(values).all()}


def _read_log(path: Path, config: Config, hints: Hints) -> RunLog:
    table = read_table(open_rows(path, LIMITS, hints.sheet), _quantities(config), hints)
    required = [["time"], *([f"Commands.{m.drive}", f"Sensors.{m.drive}"] for m in config.model.machines)]
    required.append([f"Sensors.{state.name}" for state in config.model.states])
    for tags in required:
        if not any(tag in table.columns and not np.isnan(table.columns[tag].values).all() for tag in tags):
            raise missing_column(table, tags[:2])
    _check_ranges(table, config)
    time, columns = _in_time_order(table)
    return RunLog(table.name, time, _without_empty(_without_guesses(columns, config)))


def _read_recording(recording: Recording, config: Config, after: float, before: float) -> RunLog:
    tags = [quantity.key for quantity in _quantities(config) if quantity.key in recording.tags]
    quality = {tag: tag.replace("Sensors.", "Quality.") for tag in tags if tag.startswith("Sensors.")}
    if sum(block.scans for block in recording.blocks if block.end >= after and block.start <= before) > LIMITS.rows:
        raise BadInputError(f"{recording.path}: over the limit of {LIMITS.rows} scans; choose with --from and --to")
    trace = recording.trace([*tags, *quality.values(), "Scan.link_ok"], after, before)
    columns = {}
    for tag in tags:
        good = (trace["Scan.link_ok"] > 0) & (trace[quality[tag]] == 0 if tag in quality else True)
        columns[tag] = np.where(good, trace[tag], np.nan)
    return RunLog(str(recording.path), trace.time, _without_empty(_without_guesses(columns, config)))


def _unusable(log: RunLog, config: Config) -> dict[str, Array | np.ndarray]:
    """For each reason, the samples that a simulation cannot follow."""
    gaps, stopped, surging = (np.zeros(len(log.time), bool) for _ in range(3))
    inputs = [log.first_of(f"Commands.{name}", f"Sensors.{name}") for name in config.actuators]
    inputs += [log.first_of(f"Sensors.{name}", f"Disturbances.{name}") for name in config.disturbances]
    for tag in filter(None, inputs):
        known = log.time[~np.isnan(log.columns[tag])]
        if len(known) < 2:
            continue
        around = np.diff(np.concatenate([log.time[:1], known, log.time[-1:]]))
        gaps |= (around > LONGEST_GAP * np.median(np.diff(known)))[np.searchsorted(known, log.time)]
    for machine in config.model.machines:
        if speed := log.first_of(machine.signal("Sensors.speed"), machine.signal("Commands.speed")):
            stopped |= log.filled(speed) < 0.95 * config.model.speed_range[0]
        if machine.signal(_SURGE) in log.columns:
            onsets = log.time[np.diff(log.columns[machine.signal(_SURGE)], prepend=0) > 0]
            window = config.protection.detection.window if config.protection.detection else 0.0
            for onset in onsets:  # the alarm comes late, and stays until it is reset
                surging[slice(*np.searchsorted(log.time, [onset - 2 * window, onset + 10 * window]))] = True
    return {"gaps": gaps, "speeds below the map": stopped, "surge": surging}


def _without_saturation(log: RunLog, config: Config) -> RunLog:
    columns, notes = dict(log.columns), list(log.notes)
    for name, sensor in config.sensors.items():
        if config.model.signals[name].dimension == DIFFERENTIAL_PRESSURE and (tag := f"Sensors.{name}") in columns:
            near = SATURATION * sensor.span
            saturated = (columns[tag] < sensor.min + near) | (columns[tag] > sensor.max - near)
            if saturated.any():
                columns[tag] = np.where(saturated, np.nan, columns[tag])
                notes.append(f"{name} is at an end of its range in {saturated.sum()} samples, which are skipped.")
    return replace(log, columns=columns, notes=tuple(notes))


def _usable_stretch(log: RunLog, config: Config, after: float, before: float) -> RunLog:
    """The longest part of a window that has no gap, no standstill and no surge."""
    log = log.rows(slice(*np.searchsorted(log.time, [after - 1e-9, before + 1e-9])))
    log = _without_saturation(log, config)
    log = replace(log, columns=_without_empty(log.columns))
    if len(log.time) < MIN_SAMPLES:
        raise BadInputError(f"{log.name}: {len(log.time)} samples to fit to; at least {MIN_SAMPLES} are needed")
    reasons = {reason: samples for reason, samples in _unusable(log, config).items() if samples.any()}
    if not reasons:
        return log
    edges = np.flatnonzero(np.concatenate([[True], np.any(list(reasons.values()), axis=0), [True]]))
    longest = int(np.diff(edges).argmax())
    part = log.rows(slice(edges[longest], edges[longest + 1] - 1))
    if len(part.time) < MIN_SAMPLES:
        raise BadInputError(f"{log.name}: has no {MIN_SAMPLES} samples in a row without {' or '.join(reasons)}")
    note = f"The run has {' and '.join(reasons)}; its longest stretch without is used. Choose with --from and --to."
    return replace(part, columns=_without_empty(part.columns), notes=(*log.notes, note))


@dataclass(frozen=True)
class Run:
    """`config` is `settings` laid over `base`. A recording's own config has no base, and is all in `settings`."""

    log: RunLog
    config: Config
    base: str | None
    settings: document.Table


def load_run(
    path: Path,
    base: str | None = None,
    layers: Sequence[document.Layer] = (),
    hints: Hints | None = None,
    after: float = -math.inf,
    before: float = math.inf,
) -> Run:
    """The usable part of a recording or a log, with the config of its rig."""
    if is_recording(path):
        with open_recording(path) as recording:
            config = load_config(base, layers) if base else recording.config.with_layers(*layers)
            log = _read_recording(recording, config, after, before)
    else:
        base = base or DEFAULT_CONFIG
        config = load_config(base, layers)
        log = _read_log(path, config, hints or Hints())
    settings = (document.Document(tuple(layers)) if base else config.document).table
    return Run(_usable_stretch(log, config, after, before), config, base, settings)
