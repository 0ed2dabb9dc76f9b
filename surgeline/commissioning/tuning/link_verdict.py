"""Whether the controller can run on a link that has been timed, and with which settings it could.

A link fails only if the controller would trip, send no commands or refuse auto. Each rule mirrors one of its checks.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field

from controller_service.protection.held_values import longest_hold
from controller_service.protection.link_monitor import longest_command_delay
from controller_service.scan.controller import Controller
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning import rules
from surgeline.commissioning.tuning.envelope import Envelope
from surgeline.commissioning.tuning.law_gains import TUNABLE_LAWS, Design, anti_surge_design, law_designs
from surgeline.commissioning.tuning.provenance import can_be_tuned
from surgeline.commissioning.tuning.settings import Settings
from surgeline.commissioning.tuning.user_limits import UserLimits
from surgeline.timing.link_survey import LinkSurvey
from surgeline_core.config.document import flattened
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.tags import PLANT_HEARTBEAT

COMPUTE_TIME = 0.2e-3  # s, for a scan's step
RESERVE = 1.3  # a suggested time is this many times what was measured


def time_text(seconds: float) -> str:
    """Format a time with two significant digits."""
    return f"{rounded(seconds * 1e3, 2):g} ms" if seconds < 1 else f"{rounded(seconds, 2):g} s"


def _rounded_up(seconds: float) -> float:
    step = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return rounded(math.ceil(seconds / step - 1e-9) * step, 2)


@dataclass
class LinkVerdict:
    """The names of the fields are keys of `surgeline check --json`.

    Attributes:
        problems: Why the config cannot work on this link.
        cautions: What would work, but not well.
        settings: What to change, by dotted key. Empty if nothing has to, or if no setting can help.
        remarks: What the user has to know about those settings, or why there are none.
    """

    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def _judge_speed(config: Config, survey: LinkSurvey, verdict: LinkVerdict) -> None:
    io, period, read = config.io, config.control.period, survey.read_time
    exchange = survey.exchange_time(read)
    if survey.read_requests:
        if (round_trip := survey.slowest_answer(read)) > io.timeout:
            verdict.problems.append(
                f"an answer takes {time_text(round_trip)}, and one later than io.timeout, {time_text(io.timeout)}, "
                "is dropped"
            )
        if read > (oldest := max(io.max_command_age, period)):
            verdict.problems.append(
                f"reading takes {time_text(read)}, and no command is sent after io.max_command_age, {time_text(oldest)}"
            )
    what = "a scan's read and write take" if survey.read_requests else "a sample comes every"
    if (missed := 1 - period / exchange) > 0.05:
        text = f"{what} {time_text(exchange)}, so {missed:.0%} of the scans of {time_text(period)} would be missed"
        (verdict.problems if missed > config.supervision.overrun_share else verdict.cautions).append(text)
    timeout = config.supervision.link_timeout
    lost = f"and the link is lost after supervision.link_timeout, {time_text(timeout)}"
    if survey.read_pause >= timeout:
        verdict.problems.append(f"answers pause for {time_text(survey.read_pause)}, {lost}")
    elif survey.renewal_pause >= timeout:
        pause = time_text(survey.renewal_pause)
        verdict.problems.append(f"no value can be read for {pause} during a renewal of the secure channel, {lost}")


def _judge_updates(config: Config, survey: LinkSurvey, verdict: LinkVerdict) -> None:
    io, cycle = config.io, survey.cycle
    if cycle > longest_hold(config):
        text = f"the values change only every {time_text(cycle)}, but io.cycle is {time_text(io.cycle)}"
        if cycle - io.cycle > longest_command_delay(config):
            verdict.problems.append(f"{text}; the tuning does not tolerate that delay, so auto would be refused")
        else:
            verdict.cautions.append(f"{text}; the alarm values_held would come")
    if cycle > 0.55 * config.supervision.link_timeout > config.control.period:  # half, and the measurement's error
        verdict.problems.append(f"supervision.link_timeout must be twice the PLC's cycle of {time_text(cycle)}")
    if survey.stands_still:
        verdict.cautions.append(
            f"no value changes, and nothing shows that the plant's program runs; if it has one, map {PLANT_HEARTBEAT}"
        )
    has_heartbeat = config.tag_mappings is not None and PLANT_HEARTBEAT in config.tag_mappings
    sign = PLANT_HEARTBEAT if has_heartbeat else "every sensor's value and timestamp"
    if math.isinf(survey.longest_rest):
        verdict.problems.append(f"{sign} stands still, so the readings would be stale; is the PLC in STOP?")
        if not has_heartbeat:
            verdict.remarks.append(f"If it runs, map {PLANT_HEARTBEAT}, or else set io.watch_timestamps = false.")
    elif survey.longest_rest > max(io.stale_after, survey.read_pause):
        verdict.problems.append(
            f"{sign} rests for {time_text(survey.longest_rest)}, and the readings are stale after io.stale_after, "
            f"{time_text(io.stale_after)}"
        )


def _link_times(config: Config, survey: LinkSurvey) -> dict[str, float]:
    """Return each time that has to be longer for this link, in s, by its key."""
    io, control, slow = config.io, config.control, survey.slow_read_time
    exchange = survey.exchange_time(slow) + COMPUTE_TIME
    period = control.period
    if survey.exchange_time(survey.read_time) > period / 0.95:
        period = _rounded_up(RESERVE * exchange) if survey.read_requests else rounded(survey.read_time, 2)
    cycle = rounded(survey.cycle, 2) if survey.cycle > max(longest_hold(config), period) else io.cycle
    pauses = [pause for pause in (survey.read_pause, survey.renewal_pause) if pause > 0]
    needed_timeout = max(3 * period, 2.2 * cycle, *(RESERVE * pause + period for pause in pauses))
    link_timeout = max(_rounded_up(needed_timeout), config.supervision.link_timeout)
    needed = {
        "control.period": (period, control.period),
        "control.max_period": (period, control.max_period),
        "io.cycle": (cycle, io.cycle),
        "io.timeout": (2 * survey.slowest_answer(slow) if survey.read_requests else 0.0, io.timeout),
        "io.max_command_age": (RESERVE * slow + COMPUTE_TIME, max(io.max_command_age, period)),
        "io.stale_after": (max(3 * max(period, cycle), 2 * survey.longest_rest), io.stale_after),
        "io.session_timeout": (2 * link_timeout, io.session_timeout),
        "supervision.link_timeout": (link_timeout, config.supervision.link_timeout),
        "plant.watchdog": (link_timeout * 4 / 3 if link_timeout >= config.plant.watchdog else 0, config.plant.watchdog),
    }
    return {key: _rounded_up(time) for key, (time, present) in needed.items() if time > present * (1 + 1e-9)}


def _law_designs(envelope: Envelope, law: str) -> dict[str, Design]:
    """Return the fastest robust design of a law and of each of its fallbacks. Empty if one of them has none."""
    designs: dict[str, Design] = {}
    name: str | None = law
    while name and name not in designs:
        design = None
        with suppress(BadInputError):  # the law cannot even be built for this period
            design = next(law_designs(envelope, name), None) if name in TUNABLE_LAWS else None
        if design is None:
            return {}
        designs[name] = design
        name = envelope.config.laws[name].get("fallback")
    return designs


def _loop_settings(config: Config) -> Settings:
    """Derive what depends on the loop's speed by the rules of `tune`, for the present law or else for pi.

    Raises ValueError if there is no robust tuning.
    """
    envelope = Envelope(config)
    laws = (law for law in dict.fromkeys([config.control.law, "pi"]) if law in config.laws)
    if not (designs := next(filter(None, (_law_designs(envelope, law) for law in laws)), None)):
        raise ValueError("no gain keeps the pressure loop stable on this link")
    loops = list(designs.values())
    settings: Settings = {"control.law": next(iter(designs))}
    protection = rules.protection(envelope, min(design.bandwidth for design in loops))
    loops += filter(None, [anti_surge_design(envelope) if config.protection.enabled else None])
    for design in loops:
        settings |= design.settings
    settings |= {key: value for key, value in rules.estimator(envelope).items() if key.endswith(("_time", "_after"))}
    settings |= protection | rules.command_delay(config, min(design.margins.delay for design in loops))
    present = flattened(config.document.table)
    settings = UserLimits(config.document.layers).keep_tighter(settings)
    return {key: value for key, value in settings.items() if present.get(key) != value}


def _add_settings(config: Config, survey: LinkSurvey, verdict: LinkVerdict) -> None:
    """Raises ValueError or BadInputError, with the reason, if no settings can work."""
    times = _link_times(config, survey)
    settings: Settings = {key: time_text(time) for key, time in times.items()}
    remarks = []
    if "control.max_period" in times:
        need = f"this plant needs a scan every {time_text(config.control.max_period)} or sooner"
        if not can_be_tuned(config):
            raise ValueError(need)
        remarks.append(
            f"Prefer a faster link: {need}. With these settings, only a slow closure is survived, and a surge may go "
            "unseen."
        )
    if times.keys() & {"control.period", "io.cycle"}:
        if can_be_tuned(config):
            settings |= _loop_settings(config.with_settings(settings))
            law = settings.get("control.law", config.control.law)
            remarks.append(
                f"The gains are derived for {law}, so select no other law. They are not proved in simulation."
            )
        else:
            remarks.append("The laws were tuned for a faster loop; prove them with `surgeline simulate`.")
        Controller(config.with_settings(settings))  # every law has to be built for the new period
    if "plant.watchdog" in times:
        remarks.append(f"Set the PLC's own watchdog to {settings['plant.watchdog']} too.")
    verdict.settings = settings
    verdict.remarks += remarks


def judge_link(config: Config, survey: LinkSurvey) -> LinkVerdict:
    """Compare the config with what was measured. Settings are suggested only for a link that fails."""
    verdict = LinkVerdict(cautions=[survey.warning] if survey.warning else [])
    _judge_speed(config, survey, verdict)
    _judge_updates(config, survey, verdict)
    if verdict.problems and not math.isinf(survey.longest_rest):
        try:
            _add_settings(config, survey, verdict)
        except (ValueError, BadInputError) as error:
            verdict.remarks.append(f"No setting can help: {error}.")
    return verdict
