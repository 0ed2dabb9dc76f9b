"""Reading a run from a recording or a logger's table: sensors, commands and known disturbances against time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller_service.recording.reader import Recording, is_recording, open_recording
from controller_service.signals.alarms import builtin_alarm_name
from surgeline.commissioning.identification.historian import filled_in, is_stored_on_change
from surgeline_core.config import document
from surgeline_core.config.load import DEFAULT_CONFIG, load_config
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.files.column_reader import filled_down
from surgeline_core.files.formats import open_rows
from surgeline_core.files.headings import Quantity, words
from surgeline_core.files.left_out import line_list
from surgeline_core.files.long_format import with_a_column_for_each_tag
from surgeline_core.files.rows import Limits
from surgeline_core.files.table import Hints, Table, missing_column, read_table
from surgeline_core.physics.model import capacity_name
from surgeline_core.plant_tags import signal_range
from surgeline_core.trace import Array
from surgeline_core.units import DIFFERENTIAL_PRESSURE, NUMBER, PRESSURE, TIME

LIMITS = Limits(bytes=512 * 2**20, rows=2_000_000)
MIN_SAMPLES = 50
LONGEST_GAP = 10  # the longest time that an input may be missing, in its own sample intervals
MAP_OFFSET = "head_error"  # the name, or the start of the name, of a disturbance that offsets the map
# A differential pressure within this share of its span from an end of its range may really lie beyond that end.
SATURATION = 0.005
_TIME = Quantity(
    "time", (TIME,), ("t", "timestamp", "date time", "elapsed", "elapsed time", "zeit", "x value"), frozenset({"utc"})
)
_SURGE_ALARM = "Alarms.surge"
# Words in a column's heading that mark it as a measurement or as a command.
_SENSOR_WORDS = frozenset({"measured", "actual", "sensor", "pv", "feedback", "gauge"})
_COMMAND_WORDS = ("command", "cmd", "demand", "setpoint", "sp")


@dataclass(frozen=True)
class RunLog:
    """The samples of one run.

    Attributes:
        name: The file's name, for messages.
        time: The time of each sample, in s and in rising order.
        columns: The values by tag name, in SI units. They are NaN where a sample has no value.
        notes: Remarks for the user on how the log was read.
    """

    name: str
    time: Array
    columns: dict[str, Array]
    notes: tuple[str, ...] = ()

    @property
    def interval(self) -> float:
        """The median time between samples, in s."""
        return float(np.median(np.diff(self.time)))

    def rows(self, rows: slice) -> "RunLog":
        """Return a log with only these samples."""
        return replace(self, time=self.time[rows], columns={tag: values[rows] for tag, values in self.columns.items()})

    def first_of(self, *tags: str) -> str | None:
        """Return the first of these tags that the log has, or None."""
        return next((tag for tag in tags if tag in self.columns), None)

    def filled(self, tag: str) -> Array:
        """Return a column with its gaps filled by linear interpolation."""
        known = ~np.isnan(self.columns[tag])
        return np.interp(self.time, self.time[known], self.columns[tag][known])


def is_measurable(config: Config, signal: str) -> bool:
    """Whether a rig can log this signal. It cannot log the errors of the map or of the valves' capacities."""
    return not signal.startswith(MAP_OFFSET) and signal not in map(capacity_name, config.model.valves)


def _unknown_command_alarms(config: Config) -> dict[str, str]:
    """Return, for each command's tag, the alarm that is active while the controller does not know its value."""
    return {f"Commands.{name}": f"Alarms.{builtin_alarm_name(config, f'{name}_unknown')}" for name in config.actuators}


def _without_unknown_commands(columns: dict[str, Array], config: Config) -> dict[str, Array]:
    """Set each command to NaN while its alarm says that it is unknown, and remove those alarms' columns."""
    known = dict(columns)
    for command, alarm in _unknown_command_alarms(config).items():
        if (unknown := known.pop(alarm, None)) is not None and command in known:
            known[command] = np.where(unknown > 0, np.nan, known[command])
    return known


def _quantities(config: Config) -> list[Quantity]:
    """List the columns to look for in a log, with the other names that a logger may give them.

    A log may hold sensors that the controller lacks, such as a flow meter. A simulation's `Truth` tags are not read.
    """
    model = config.model
    signals = {name: signal for name, signal in model.signals.items() if is_measurable(config, name)}
    sensed = {*config.true_sensors, *(state.name for state in model.states), *config.actuators, *config.disturbances}
    quantities = [_TIME]
    for name, signal in signals.items():
        if name in sensed:
            quantities.append(Quantity(f"Sensors.{name}", (signal.dimension,), (name,), _SENSOR_WORDS))
    for name in config.actuators:
        aliases = (f"commanded {name}", *(f"{name} {word}" for word in _COMMAND_WORDS))
        quantities.append(Quantity(f"Commands.{name}", (signals[name].dimension,), aliases))
    for name in config.disturbances:
        if name in signals:
            quantities.append(Quantity(f"Disturbances.{name}", (signals[name].dimension,)))
    alarms = [*(machine.signal(_SURGE_ALARM) for machine in model.machines), *_unknown_command_alarms(config).values()]
    return quantities + [Quantity(alarm, (NUMBER,)) for alarm in alarms]


def _possible_range(config: Config, signal: str) -> tuple[float, float]:
    """Return the lowest and the highest value that a signal can have in a log, in SI. Others are codes or mistakes."""
    low, high = signal_range(config, signal)
    if signal in config.actuators:
        low = min(low, 0.0)  # a machine may stand
    low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
    if sensor := config.true_sensors.get(signal):
        low, high = min(low, sensor.valid_range[0]), max(high, sensor.valid_range[1])
    return low, high


def _without_codes(table: Table, config: Config) -> Table:
    """Set each word or impossible number among a signal's values to infinity, with a note that counts them.

    Raises BadInputError for a column that is mostly impossible. It has the wrong unit, or it is another signal.
    """
    columns, notes = dict(table.columns), list(table.notes)
    for heading in [text for text in table.headings if words(text)[-1:] == ("quality",)][:3]:
        notes.append(f'The column {heading!r} is not read. To skip bad rows, add a flag like --where "{heading}=Good".')
    for tag, column in table.columns.items():
        signal = tag.partition(".")[2]
        if signal not in config.model.signals or np.isnan(column.values).all():
            continue
        values, show = column.values.copy(), column.dimension.show
        low, high = _possible_range(config, signal)
        is_impossible = (values < low) | (values > high)
        limits = f"{show(low)} to {show(high)}"
        lowest = low
        if signal in config.actuators and np.nanmax(values) < 0.5 * config.actuators[signal].min:
            lowest = config.actuators[signal].min  # it never runs
        if lowest > low or is_impossible.sum() > np.count_nonzero(~np.isnan(values)) / 2:
            raise BadInputError(
                f"{table.name}: column {column.heading!r} is near {show(float(np.nanmedian(values)))}, outside the "
                f"config's {show(lowest)} to {show(high)}; give its unit with --unit {tag}=UNIT"
                f"{' (barg for gauge)' * (column.dimension == PRESSURE)}, or the rig with --config"
            )
        for rows, kind in (
            (column.word_rows, "bad or not a number"),
            (np.flatnonzero(is_impossible), f"outside {limits}"),
        ):
            if len(rows):
                values[rows] = np.inf
                count = f"{len(rows)} sample{'s' * (len(rows) > 1)}"
                notes.append(f"Skipped {count} of {tag}, {kind}: {line_list(table.lines[rows])}.")
        columns[tag] = replace(column, values=values)
    return replace(table, columns=columns, notes=notes)


def _as_measured(log: RunLog, config: Config) -> RunLog:
    """Hold each input that is stored on change, and keep only the real samples of each other signal that is filled in.

    A bad value is infinite in `log`, and NaN in the result.
    """
    columns, notes = {}, list(log.notes)
    for tag, stored in log.columns.items():
        signal, is_bad = tag.partition(".")[2], np.isinf(stored)
        values = columns[tag] = np.where(is_bad, np.nan, stored)
        if signal in config.actuators or signal in config.disturbances:
            if is_stored_on_change(log.time[~is_bad], values[~is_bad]):
                columns[tag] = filled_down(values, ~np.isnan(stored))  # so a bad value ends the hold
                notes.append(f"{tag} is stored only when it changes, so each value is held until the next.")
        elif tag.startswith("Sensors.") and (filled := filled_in(log.time, values)).any():
            columns[tag] = np.where(filled, np.nan, values)
            real = np.count_nonzero(~np.isnan(columns[tag]))
            notes.append(f"{tag} is interpolated with straight lines, so only its {real} real samples are used.")
    return replace(log, columns=columns, notes=tuple(notes))


def _in_time_order(table: Table) -> tuple[Array, dict[str, Array]]:
    """Sort the rows by time, and return the times in s and the other columns.

    Rows with the same time are joined, because some loggers write a separate row for each channel.
    """
    stamps = table.columns["time"].values
    if np.isnan(stamps).any():
        raise BadInputError(f"{table.name}:{table.lines[np.isnan(stamps).argmax()]:.0f}: the time is missing")
    time, slots = np.unique(stamps, return_inverse=True)
    columns = {}
    for tag in (tag for tag in table.columns if tag != "time"):
        values = table.columns[tag].values
        # The rows are written in reverse, so that the first row of each time remains and a later one can clash with it.
        rows = np.flatnonzero(np.isfinite(values))[::-1]
        merged = np.full(len(time), np.nan)
        merged[slots[np.isinf(values)]] = np.inf  # a bad value, unless another row has a good one for that time
        merged[slots[rows]] = values[rows]
        columns[tag] = merged
        clashes = rows[merged[slots[rows]] != values[rows]]
        if len(clashes):
            raise BadInputError(
                f"{table.name}:{table.lines[clashes[-1]]:.0f}: this time occurs before with other values; "
                "the file must hold one run, with time stamps finer than its sampling"
            )
    # Dates, clock times and Unix times count from the first sample.
    is_clock = table.columns["time"].is_clock or (len(time) and time[0] > 1e9)
    return time - (time[0] if is_clock else 0.0), columns


def _without_empty(columns: dict[str, Array]) -> dict[str, Array]:
    return {tag: values for tag, values in columns.items() if not np.isnan(values).all()}


def _read_log(path: Path, config: Config, hints: Hints) -> RunLog:
    quantities = _quantities(config)
    rows = with_a_column_for_each_tag(open_rows(path, LIMITS, hints.sheet), _TIME, quantities[1:])
    table = read_table(rows, quantities, hints, skips_words=True)
    # Each entry lists alternatives: the log needs the time, each drive, and at least one measured state.
    required = [["time"], *([f"Commands.{m.drive}", f"Sensors.{m.drive}"] for m in config.model.machines)]
    required.append([f"Sensors.{state.name}" for state in config.model.states])
    for tags in required:
        if not any(tag in table.columns and not np.isnan(table.columns[tag].values).all() for tag in tags):
            raise missing_column(table, tags[:2])
    table = _without_codes(table, config)
    log = _as_measured(RunLog(table.name, *_in_time_order(table), tuple(table.notes)), config)
    return replace(log, columns=_without_empty(_without_unknown_commands(log.columns, config)))


def _read_recording(recording: Recording, config: Config, after: float, before: float) -> RunLog:
    """Read the scans between two times, in s. A value is NaN while the link is down or its quality is bad."""
    tags = [quantity.key for quantity in _quantities(config) if quantity.key in recording.tags]
    quality = {tag: tag.replace("Sensors.", "Quality.") for tag in tags if tag.startswith("Sensors.")}
    if sum(block.scans for block in recording.blocks if block.end >= after and block.start <= before) > LIMITS.rows:
        raise BadInputError(f"{recording.path}: over the limit of {LIMITS.rows} scans; choose with --from and --to")
    trace = recording.trace([*tags, *quality.values(), "Scan.link_ok"], after, before)
    columns = {}
    for tag in tags:
        good = trace["Scan.link_ok"] > 0
        if tag in quality:
            good &= trace[quality[tag]] == 0
        columns[tag] = np.where(good, trace[tag], np.nan)
    return RunLog(str(recording.path), trace.time, _without_empty(_without_unknown_commands(columns, config)))


def _in_gap(log: RunLog, config: Config) -> np.ndarray:
    """Mark the samples at which an input of the model is missing for longer than LONGEST_GAP."""
    gaps = np.zeros(len(log.time), bool)
    inputs = [log.first_of(f"Commands.{name}", f"Sensors.{name}") for name in config.actuators]
    inputs += [log.first_of(f"Sensors.{name}", f"Disturbances.{name}") for name in config.disturbances]
    for tag in filter(None, inputs):
        known_times = log.time[~np.isnan(log.columns[tag])]
        if len(known_times) < 2:
            continue
        intervals = np.diff(np.concatenate([log.time[:1], known_times, log.time[-1:]]))
        is_too_long = intervals > LONGEST_GAP * np.median(np.diff(known_times))
        gaps |= is_too_long[np.searchsorted(known_times, log.time)]
    return gaps


def _below_map(log: RunLog, config: Config) -> np.ndarray:
    """Mark the samples at which a machine turns more slowly than its map covers."""
    too_slow = np.zeros(len(log.time), bool)
    for machine in config.model.machines:
        if speed := log.first_of(machine.signal("Sensors.speed"), machine.signal("Commands.speed")):
            too_slow |= log.filled(speed) < 0.95 * config.model.speed_range[0]
    return too_slow


def _near_surge_alarm(log: RunLog, config: Config) -> np.ndarray:
    """Mark the samples around the moment when a surge alarm is raised.

    The alarm comes late, and it stays until it is reset. So its own duration does not show when the machine surged.
    """
    surging = np.zeros(len(log.time), bool)
    window = config.protection.detection.window if config.protection.detection else 0.0
    for machine in config.model.machines:
        if (alarm := machine.signal(_SURGE_ALARM)) in log.columns:
            for onset in log.time[np.diff(log.columns[alarm], prepend=0) > 0]:
                first, last = np.searchsorted(log.time, [onset - 2 * window, onset + 10 * window])
                surging[first:last] = True
    return surging


def _unusable(log: RunLog, config: Config) -> dict[str, np.ndarray]:
    """Mark the samples that a simulation cannot follow, for each reason that occurs in this log."""
    reasons = {
        "gaps": _in_gap(log, config),
        "speeds below the map": _below_map(log, config),
        "surge": _near_surge_alarm(log, config),
    }
    return {reason: samples for reason, samples in reasons.items() if samples.any()}


def _without_saturation(log: RunLog, config: Config) -> RunLog:
    """Set each differential pressure to NaN where it is at an end of its transmitter's range."""
    columns = dict(log.columns)
    notes = list(log.notes)
    for name, sensor in config.sensors.items():
        if config.model.signals[name].dimension == DIFFERENTIAL_PRESSURE and (tag := f"Sensors.{name}") in columns:
            near = SATURATION * sensor.span
            saturated = (columns[tag] < sensor.min + near) | (columns[tag] > sensor.max - near)
            if saturated.any():
                columns[tag] = np.where(saturated, np.nan, columns[tag])
                notes.append(f"{name} is at an end of its range in {saturated.sum()} samples, which are skipped.")
    return replace(log, columns=columns, notes=tuple(notes))


def _usable_stretch(log: RunLog, config: Config, after: float, before: float) -> RunLog:
    """Return the longest part of the log between two times, in s, that has no gap, no standstill and no surge."""
    log = log.rows(slice(*np.searchsorted(log.time, [after - 1e-9, before + 1e-9])))
    log = _without_saturation(log, config)
    log = replace(log, columns=_without_empty(log.columns))
    if len(log.time) < MIN_SAMPLES:
        raise BadInputError(f"{log.name}: {len(log.time)} samples to fit to; at least {MIN_SAMPLES} are needed")
    reasons = _unusable(log, config)
    if not reasons:
        return log
    # `edges` holds the index + 1 of each unusable sample, with one more added before the log and one after it.
    edges = np.flatnonzero(np.concatenate([[True], np.any(list(reasons.values()), axis=0), [True]]))
    longest = int(np.diff(edges).argmax())
    part = log.rows(slice(edges[longest], edges[longest + 1] - 1))
    if len(part.time) < MIN_SAMPLES:
        raise BadInputError(f"{log.name}: has no {MIN_SAMPLES} samples in a row without {' or '.join(reasons)}")
    note = f"The run has {' and '.join(reasons)}; its longest stretch without is used. Choose with --from and --to."
    return replace(part, columns=_without_empty(part.columns), notes=(*log.notes, note))


def recorded_log(path: Path, config: Config, after: float, before: float) -> RunLog:
    """Read the usable part of a recording between two times, in s, for a fit of `config`. Raises BadInputError."""
    with open_recording(path) as recording:
        return _usable_stretch(_read_recording(recording, config, after, before), config, after, before)


@dataclass(frozen=True)
class Run:
    """A log, and the config of the rig that it comes from.

    Attributes:
        config: `settings` laid over `base`.
        base: The preset or file that the config extends. It is None for a recording's own config.
        settings: The settings beyond `base`. Without a base, they are the whole config.
    """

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
    """Read the usable part of a recording or a logger's table. Raises BadInputError.

    Args:
        base: The rig's preset or file. The default is a recording's own config, or else the default preset.
        layers: Settings to lay over that config.
        hints: What the user's flags say about a table's columns and units.
        after: Use the run from this time on, in s.
        before: Use the run up to this time, in s.
    """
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
