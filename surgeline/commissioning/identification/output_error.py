"""Fitting a config's parameters to a run by output error, and judging what the run can tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from surgeline.commissioning.identification.prediction import Predictor
from surgeline.commissioning.identification.run_log import RunLog
from surgeline.commissioning.identification.unknowns import Unknown
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import signal_range
from surgeline_core.trace import Array
from surgeline_core.units import Dimension

DETERMINED = 0.1  # a standard deviation, as a share of the doubt before any data
CONFIDENCE = 1.96  # standard deviations to 95 %
OUTLIER = 3.0  # beyond this many deviations a residual pulls no harder, so that spikes do not steer the fit
LEAST_NOISE = 1e-5  # of a signal's range
BATCHES = 30
REACH = 7.0  # of z either way: a factor of 1000
# The search for a limit starts at half its value: a limit that the model never reaches gives the fit no gradient.
LIMIT_START = -0.7
LIMIT_EVIDENCE = 25.0  # a fitted limit must lower the sum of squares by this much, which is five deviations
# A model is in doubt where its error is this many times the noise, and this share of what the signal does.
MISFIT_OVER_NOISE, MISFIT_OVER_MOVEMENT = 2.0, 0.1
_UNSTABLE = (
    "The run crosses the surge limit, where the plant is unstable, so the model is held to the measurements. "
    "The values then lean on the assumed surge branch, and their uncertainties are too narrow."
)

Status = Literal["determined", "conditional", "doubtful", "undetermined"]


@dataclass(frozen=True)
class Estimate:
    """A `conditional` value holds only if those that it is `confused_with` are as the config has them.

    A `doubtful` one comes from a model that did not follow the run by itself, so its uncertainty means little.
    """

    unknown: Unknown
    status: Status
    value: float
    uncertainty: float  # half of the 95 % interval; infinite if undetermined
    confused_with: tuple[str, ...] = ()


@dataclass(frozen=True)
class Channel:
    """One sensor, from the log's second sample on: what it read, and the model before and after the fit."""

    name: str
    dimension: Dimension
    measured: Array
    before: Array
    after: Array

    def rms(self, model: Array) -> float:
        return float(np.sqrt(np.nanmean((model - self.measured) ** 2)))

    @property
    def noise(self) -> float:
        """The part of the residual that changes from one sample to the next."""
        residual = (self.after - self.measured)[~np.isnan(self.measured)]
        return float(np.sqrt(np.mean(np.diff(residual) ** 2) / 2))

    @property
    def is_explained(self) -> bool:
        allowed = max(MISFIT_OVER_NOISE * self.noise, MISFIT_OVER_MOVEMENT * float(np.nanstd(self.measured)))
        return self.rms(self.after) <= max(
            allowed, 1e-4 * float(np.nanmax(np.abs(self.after))), 1e-4 * self.dimension.scale
        )


@dataclass(frozen=True)
class Identification:
    log: RunLog
    estimates: list[Estimate]
    channels: list[Channel]
    notes: list[str]

    @property
    def unexplained(self) -> list[str]:
        return [channel.name for channel in self.channels if not channel.is_explained]


class _Problem:
    """Weighted residuals, followed by z itself: a weak pull to the config, which keeps the problem well posed."""

    def __init__(self, config: Config, log: RunLog, predictor: Predictor) -> None:
        self.predictor = predictor
        self.measured = np.column_stack([log.columns[f"Sensors.{name}"][1:] for name in predictor.sensors])
        self._spans = np.array([np.ptp(signal_range(config, name)) for name in predictor.sensors])
        self.deviations = self._spans
        self.reweigh(np.zeros(predictor.size))

    def _errors(self, z: Array) -> Array:
        """NaN where there is no measurement. A model that runs away is as wrong as it can be."""
        return np.clip(np.nan_to_num(self.predictor.predict(z), nan=1e30), -1e30, 1e30) - self.measured

    def reweigh(self, z: Array) -> float:
        """Weigh each sensor by its errors at z. Returns a measure of them all, which is less for a better fit."""
        typical = 1.25 * np.nanmean(np.minimum(np.abs(self._errors(z)), self._spans), axis=0)
        self.deviations = np.maximum(typical, LEAST_NOISE * self._spans)
        return float(np.log(self.deviations).sum())

    def residuals(self, z: Array) -> Array:
        errors = np.nan_to_num(np.clip(self._errors(z), -self._spans, self._spans) / self.deviations).ravel()
        # Squared, this is a pseudo-Huber loss.
        return np.concatenate([errors * np.sqrt(2 / (1 + np.sqrt(1 + (errors / OUTLIER) ** 2))), z])

    def jacobian(self, z: Array, free: np.ndarray) -> Array:
        centre, step = self.residuals(z), 1e-6
        return np.array([(self.residuals(z + step * unit) - centre) / step for unit in np.eye(len(z))[free]]).T

    def solve(self, z: Array, free: np.ndarray, tolerance: float) -> Array:
        def whole(part: Array) -> Array:
            full = z.copy()
            full[free] += part
            return full

        def residuals(part: Array) -> Array:
            return self.residuals(whole(part))

        def jacobian(part: Array) -> Array:
            return self.jacobian(whole(part), free)

        # From 0, SciPy's first trust region is one doubt wide.
        result = least_squares(residuals, np.zeros(free.sum()), jacobian, ftol=tolerance, xtol=1e-5, max_nfev=30)
        return np.clip(whole(result.x), -REACH, REACH)


class _Information:
    """What the data say about z near a solution."""

    def __init__(self, problem: _Problem, z: Array) -> None:
        jacobian, residuals = problem.jacobian(z, np.ones(len(z), bool)), problem.residuals(z)
        self._normal = jacobian.T @ jacobian
        data = len(residuals) - len(z)
        batches = zip(np.array_split(jacobian[:data], BATCHES), np.array_split(residuals[:data], BATCHES), strict=True)
        self._scores = np.array([rows.T @ errors for rows, errors in batches])

    def covariance(self, free: np.ndarray) -> Array:
        """Zero for those held. Errors that persist from sample to sample widen it: a sandwich over batches."""
        plain = np.zeros_like(self._normal)
        plain[np.ix_(free, free)] = np.linalg.inv(self._normal[np.ix_(free, free)])
        spread = np.sum((self._scores @ plain) ** 2, axis=0)
        widening = np.sqrt(np.maximum(spread / np.where(free, np.diag(plain), 1.0), 1.0))
        return plain * np.outer(widening, widening)

    def deviations(self, free: np.ndarray) -> Array:
        return np.sqrt(np.diag(self.covariance(free)))

    def alone(self, i: int) -> float:
        """The deviation of one, were all others known."""
        return float(self._normal[i, i] ** -0.5)


def _without_unproven_limits(problem: _Problem, z: Array, limits: Sequence[int]) -> Array:
    """A limit that the run never reached ends near the fastest move in it. Put the config's value back."""
    for i in limits:
        restored = np.where(np.arange(len(z)) == i, 0.0, z)
        if np.sum(problem.residuals(restored) ** 2) < np.sum(problem.residuals(z) ** 2) + LIMIT_EVIDENCE:
            z = restored
    return z


def _fit_all(config: Config, log: RunLog, unknowns: Sequence[Unknown], problem: _Problem) -> tuple[Array, bool]:
    """A model that is pulled to the measurements finds the right valley. Running free, it then has no bias from the
    noise that a controller feeds back."""
    predictor = problem.predictor
    everything, z, attempts = np.ones(predictor.size, bool), np.zeros(predictor.size), []
    limits = [i for i, unknown in enumerate(unknowns) if unknown.is_limit]
    z[limits] = LIMIT_START
    # A logger that is slower than the scan misses commands, but so long a scan may also be the controller's own.
    for held in (True, False)[: 1 + (log.interval > 1.5 * config.control.period)]:
        predictor.set_mode(held=held, pulled=True)
        problem.reweigh(z)
        z = problem.solve(z, everything, 1e-2)
        attempts.append((problem.reweigh(z), held, predictor.least_margin < 0, z))
    _, held, unstable, z = min(attempts, key=lambda attempt: attempt[0])
    predictor.set_mode(held=held, pulled=unstable)
    problem.reweigh(z)
    z = problem.solve(z, everything, 0.1 / problem.measured.size)
    return _without_unproven_limits(problem, z, limits), unstable


def _estimates(unknowns: Sequence[Unknown], problem: _Problem, z: Array) -> tuple[list[Estimate], Array]:
    """Hold the least determined at the config's value, one by one, until the data determine the rest."""
    count, free = len(unknowns), np.ones(len(z), bool)
    problem.reweigh(z)
    information = _Information(problem, z)
    joint = information.covariance(free)
    marginal = np.sqrt(np.diag(joint))
    while (deviations := information.deviations(free))[:count].max() > DETERMINED:
        free[deviations[:count].argmax()] = False
    if not free.all():
        z = problem.solve(np.where(free, z, 0.0), free, 0.1 / problem.measured.size)
    correlation, estimates = np.abs(joint / np.outer(marginal, marginal)), []
    for i, unknown in enumerate(unknowns):
        partners = [j for j in np.argsort(-correlation[i, :count]) if j != i and correlation[i, j] > 0.5]
        if not free[i]:
            confused = [unknowns[j].name for j in partners if information.alone(i) <= DETERMINED]
            estimates.append(Estimate(unknown, "undetermined", unknown.start, np.inf, tuple(confused)))
            continue
        sure = marginal[i] <= DETERMINED or free.all()
        held = [j for j in partners if not free[j]] or np.flatnonzero(~free).tolist()
        uncertainty = CONFIDENCE * unknown.deviation(z[i], marginal[i] if sure else deviations[i])
        confused = [] if sure else [unknowns[j].name for j in held]
        status: Status = "determined" if sure else "conditional"
        estimates.append(Estimate(unknown, status, float(unknown.value(z[i])), float(uncertainty), tuple(confused)))
    return estimates, z


def identify(config: Config, log: RunLog, unknowns: Sequence[Unknown]) -> Identification:
    """Simulate the plant under the logged inputs, and move the unknowns until its sensors agree with the log."""
    if not unknowns:
        raise BadInputError("this config has no volume, valve constant or lag to fit; name parameters with --fit")
    for tag, values in log.columns.items():
        if tag.startswith("Sensors.") and np.count_nonzero(~np.isnan(values)) < 3:
            raise BadInputError(f"{log.name}: {tag} has under 3 values; leave it out with --column {tag}=none")
    predictor = Predictor(config, log, unknowns)
    if not set(predictor.sensors) - set(config.actuators):
        raise BadInputError(f"{log.name}: holds no measurement of the plant to fit to, such as a pressure")
    problem = _Problem(config, log, predictor)
    z, unstable = _fit_all(config, log, unknowns, problem)
    estimates, z = _estimates(unknowns, problem, z)
    columns = zip(
        predictor.sensors, problem.measured.T, predictor.predict(0 * z).T, predictor.predict(z).T, strict=True
    )
    channels = [Channel(name, config.model.signals[name].dimension, *series) for name, *series in columns]
    if unstable or not all(channel.is_explained for channel in channels):
        # An actuator's times and rates show in its own position, whatever the gas does.
        safe = tuple(f"actuators.{channel.name}." for channel in channels if channel.is_explained)
        estimates = [
            e if e.status == "undetermined" or e.unknown.key.startswith(safe) else replace(e, status="doubtful")
            for e in estimates
        ]
    return Identification(log, estimates, channels, [*log.notes, *predictor.notes, *[_UNSTABLE] * unstable])
