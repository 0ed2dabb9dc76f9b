"""Working one controller as an operator would, and watching it meanwhile."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from controller_service.exchange.causes import cause_messages
from controller_service.protection.modes import Mode, Refusal, Sequence
from controller_service.recording.reader import Recording
from controller_service.scan.layout import FIRST_TRIP, MEASURED_MARGIN, START_BLOCKED_BY
from controller_service.signals.alarms import SENSOR_PROBLEMS, alarm_catalog, sensor_alarm
from surgeline.commissioning.procedure.plausibility import position_problem, whole_percent
from surgeline.commissioning.procedure.station import RigFaultError, Station
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, VALVE
from surgeline.commissioning.tuning.rules import stroke_time
from surgeline.hil.stand import TAKE_OVER_TIMEOUT
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.trace import Trace

# The key in `Controls.now` of the surge margin: the measured one, or else the estimated one.
MARGIN = "margin"
ESTIMATED_MARGIN = "Estimates.surge_margin"
PRESSURE_TAG = f"Sensors.{PRESSURE}"
SURGE_CYCLES = "Protection.surge_cycles"
_STATE_TAGS = (
    *("Control.mode", "Control.sequence", "Alarms.degraded", "Alarms.recorder_failed"),
    *(SURGE_CYCLES, "Protection.control_line", "Protection.demand", ESTIMATED_MARGIN),
)
# Trips for which the link or the host is to blame, and not the rig.
_HOST_TRIPS = ("link_lost", "overruns", "internal_error")
SMOOTHING_TIME = 0.2  # s; a margin is averaged over this time before it is judged, so that its noise does not count
SETTLED_LAGS = 5  # the drive has settled after this many of its lags


class Controls:
    """Starts a controller in shadow, and works it. Every wait raises an error as soon as something is wrong.

    Attributes:
        now: The SI value of each watched tag, and of MARGIN, at the latest `poll`.
        allowed_cycles: More detected surge cycles than this are an error.
    """

    def __init__(self, station: Station, config: Config) -> None:
        self.station, self.config = station, config
        self._tags = (
            *_STATE_TAGS,
            *([MEASURED_MARGIN] if config.measures_flow else []),
            *(f"Sensors.{name}" for name in config.sensors),
            *(f"{group}.{name}" for group in ("Commands", "Estimates") for name in config.actuators),
        )
        self._messages = cause_messages(alarm_catalog(config))
        self._mode = Mode.SHADOW
        self._must_run = False
        self._recycle_command = math.nan  # the last one before any trip
        self.allowed_cycles = 0.0
        self.now: dict[str, float] = {}
        station.start_controller(config)
        self.poll()

    @property
    def time(self) -> float:
        """The time in the controller's recording, in s."""
        return self.station.time

    @property
    def is_in_control(self) -> bool:
        """Whether the controller has taken the plant over."""
        return self._mode is not Mode.SHADOW

    def poll(self) -> None:
        """Let one poll period pass, update `now`, and check that the controller is as it should be."""
        self.station.wait()
        now = self.now = dict(zip(self._tags, self.station.read(self._tags), strict=True))
        measured = now.get(MEASURED_MARGIN, math.nan)
        now[MARGIN] = now[ESTIMATED_MARGIN] if math.isnan(measured) else measured
        if self.is_in_control:
            self._check_state()
        self._recycle_command = now[f"Commands.{VALVE}"]

    def _check_state(self) -> None:
        now = self.now
        if math.isnan(now["Control.mode"]):
            raise RunError("the controller no longer scans")
        if now["Control.mode"] == Mode.SAFE:
            cause = self.station.text(FIRST_TRIP)
            error = RunError if cause in _HOST_TRIPS else RigFaultError
            raise error(f"the controller tripped on {cause}: {self._explain(cause)}")
        if now["Control.mode"] != self._mode:
            raise RunError(f"the controller went to {self.station.text('Control.mode')}; {self._active_alarms()}")
        if self._must_run and now["Control.sequence"] != Sequence.RUNNING:
            raise RunError("somebody has stopped the machine")
        if now["Alarms.recorder_failed"]:
            raise RunError(self._messages["recorder_failed"])
        if now["Alarms.degraded"]:
            lost = [sensor_alarm(name, quality) for name in self.config.sensors for quality in SENSOR_PROBLEMS]
            raise RigFaultError(f"a transmitter has failed: {self._active_alarms(lost)}; check it, and its tag's scale")
        if now[SURGE_CYCLES] > self.allowed_cycles:
            raise RigFaultError(
                "the machine surged where its map promises a wide margin; check the map, and the flow's scale"
            )

    def _explain(self, cause: str) -> str:
        if cause == f"{VALVE}_not_following":
            return position_problem(self.config, VALVE, self._recycle_command, self.now[f"Sensors.{VALVE}"])
        return self._messages.get(cause, "no cause is known")

    def _active_alarms(self, among: Iterable[str] | None = None) -> str:
        known = [alarm.name for alarm in alarm_catalog(self.config)]
        names = [name for name in among or known if name in known]
        states = self.station.read(tuple(f"Alarms.{name}" for name in names))
        active = [self._messages.get(name, name) for name, state in zip(names, states, strict=True) if state == 1]
        return "; ".join(active) or "no alarm is active"

    def hold(self, duration: float) -> None:
        """Wait for this long, in s."""
        self.wait_until(lambda: False, duration)

    def wait_until(self, condition: Callable[[], bool], timeout: float) -> bool:
        """Wait for at most `timeout`, in s. Returns whether the condition was met."""
        deadline = self.time + timeout
        while self.time < deadline:
            self.poll()
            if condition():
                return True
        return False

    def mean(self, duration: float) -> dict[str, float]:
        """Return the mean of each entry of `now` over the next `duration`, in s. Values that are NaN are skipped."""
        rows: list[list[float]] = []
        deadline = self.time + duration
        while not rows or self.time < deadline:
            self.poll()
            rows.append(list(self.now.values()))
        table = np.ma.masked_invalid(rows)
        return dict(zip(self.now, table.mean(axis=0).filled(np.nan).tolist(), strict=True))

    def trace(self, after: float, names: Iterable[str] | None = None) -> Trace:
        """Return every recorded scan from the time `after` on, in s. Without `names`, it has every tag."""
        self.station.wait_for_recorder()
        with Recording(self.station.recordings[-1]) as recording:
            return recording.trace(names, after)

    def request(self, name: str, value: float = 1.0) -> None:
        """Write a tag of the controller, in SI. A refusal is an error."""
        if refusal := self.station.request(name, value):
            self.poll()  # a trip is the better explanation
            raise RigFaultError(f"the controller refused {name}: {refusal}")

    def take_over(self, mode: Mode) -> None:
        """Select manual or auto, once the controller has found the plant."""
        deadline = self.time + TAKE_OVER_TIMEOUT
        while refusal := self.station.request("Control.mode", mode):
            if refusal == Refusal.COMMAND_UNKNOWN.reason and self.time < deadline:
                self._make_commands_known()
                continue
            may_pass = refusal in (Refusal.NOT_READY.reason, Refusal.ESTIMATE_LOST.reason, "BadTimeout")
            if not may_pass or self.time > deadline:
                raise RigFaultError(f"the controller cannot take the plant over: {refusal} ({self._active_alarms()})")
            self.hold(self.config.plant.watchdog)
        self._mode = mode

    def _make_commands_known(self) -> None:
        """A command that cannot be read back becomes known once the safe action has written it."""
        self.request("Control.mode", Mode.SAFE)
        self._wait_for_standstill()
        self.reset()

    def reset(self) -> None:
        """Leave safe mode, for manual."""
        if refusal := self.station.request("Control.reset", 1.0):
            raise RigFaultError(f"the controller cannot be reset: {refusal} ({self._active_alarms()})")
        self._mode = Mode.MANUAL

    def start(self) -> None:
        """Start the machine, and wait until it runs. The controller trips if that takes too long."""
        if refusal := self.station.request("Control.start", 1.0):
            self.poll()
            cause = self.station.text(START_BLOCKED_BY)
            raise RigFaultError(f"the machine cannot be started: {self._messages.get(cause, refusal)}")
        timeout = 2 * self.config.supervision.start_timeout
        if not self.wait_until(lambda: self.now["Control.sequence"] == Sequence.RUNNING, timeout):
            raise RunError("the start did not finish")
        self._must_run = True

    def stop(self) -> None:
        """Stop the machine, and wait until it stands."""
        self._must_run = False
        self.request("Control.stop")
        self._wait_for_standstill()

    def _wait_for_standstill(self) -> None:
        supervision = self.config.supervision
        timeout = supervision.shutdown_timeout + 2 * supervision.start_timeout
        if not self.wait_until(lambda: self.now["Control.sequence"] == Sequence.STOPPED, timeout):
            raise RigFaultError(
                "the shaft does not come to a standstill; check the drive, the zero of the speed transmitter, and "
                "supervision.standstill_speed"
            )

    def set_speed(self, speed: float) -> None:
        """In manual, command a speed in rad/s, and wait until the shaft has it."""
        drive = self.config.actuators[DRIVE]
        self.request(f"Manual.{DRIVE}", speed)
        slowest = min(drive.fall_limit, self.config.protection_limits.slowing_rate) / 4
        self.wait_until(
            lambda: abs(self.now[f"Commands.{DRIVE}"] - speed) < 1e-4 * drive.span, drive.span / slowest + 1
        )
        tag = f"Sensors.{DRIVE}"
        settling = drive.dead_time + SETTLED_LAGS * drive.lag
        if tag in self.now:  # a drive that is slower than its data sheet says gets more time
            self.wait_until(lambda: abs(self.now[tag] - speed) < 0.003 * drive.span, 2 * settling)
        else:
            self.hold(settling)

    def set_recycle(self, opening: float) -> None:
        """In manual, command the recycle valve. This does not wait."""
        self.request(f"Manual.{VALVE}", opening)

    def open_recycle(self) -> None:
        """In manual, open the recycle valve fully, and give it the time of its stroke."""
        valve = self.config.actuators[VALVE]
        self.set_recycle(valve.max)
        self.hold(stroke_time(valve))


class MarginGuard:
    """A condition for `Controls.wait_until` that is never met. It raises RigFaultError below a surge margin."""

    def __init__(self, controls: Controls, required: float) -> None:
        self._controls, self._required = controls, required
        self._margin, self._time = controls.now[MARGIN], controls.time

    def __call__(self) -> bool:
        elapsed, self._time = self._controls.time - self._time, self._controls.time
        if not math.isnan(margin := self._controls.now[MARGIN]):
            self._margin += min(elapsed / SMOOTHING_TIME, 0.3) * (margin - self._margin)
        if self._margin < self._required:
            raise RigFaultError(f"the surge margin fell below the required {whole_percent(self._required)}")
        return False
