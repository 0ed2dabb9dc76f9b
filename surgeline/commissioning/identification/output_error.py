"""Fitting a config's parameters to a run by the output-error method, and finding which of them the run determines.

The fit varies the normalised vector z that `Predictor` describes. Each entry counts in prior standard deviations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from surgeline.commissioning.identification.prediction import Predictor
from surgeline.commissioning.identification.run_log import RunLog
from surgeline.commissioning.identification.trim_family import TrimVerdict
from surgeline.commissioning.identification.unknowns import Unknown
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import signal_range
from surgeline_core.trace import Array
from surgeline_core.units import Dimension

DETERMINED = 0.1  # an unknown is determined if the standard deviation of its z is at most this
CONFIDENCE = 1.96  # standard deviations in half of a 95 % interval
# The loss is linear for residuals beyond this many standard deviations, so single spikes do not bias the fit.
OUTLIER = 3.0
LEAST_NOISE = 1e-5  # the least standard deviation of a sensor, as a share of its range
BATCHES = 30  # the run is cut into this many parts, to allow for errors that persist from sample to sample
MAX_Z = 7.0  # the limit on |z|; with the usual prior, this is a factor of about 1000
CORRELATED = 0.5  # two unknowns can be confused if the magnitude of their correlation is above this
# The z at which the search for a limit starts: about half of its value. A limit that the model never reaches would
# give the fit no gradient.
LIMIT_START = -0.7
LIMIT_EVIDENCE = 25.0  # a fitted limit must lower the sum of squares by this much, which is five standard deviations
# The model does not explain a sensor if its RMS error is above both of these:
MISFIT_OVER_NOISE = 2.0  # times the sensor's noise
MISFIT_OVER_VARIATION = 0.1  # times the standard deviation of the signal
_UNSTABLE = (
    "The run crosses the surge limit, where the plant is unstable, so the model is held to the measurements. "
    "The values then lean on the assumed surge branch, and their uncertainties are too narrow."
)

Status = Literal["determined", "conditional", "doubtful", "undetermined"]


@dataclass(frozen=True)
class Estimate:
    """The result for one unknown.

    Attributes:
        status: One of:
            "determined": the run determines it.
            "conditional": the value holds only if the config is right about the unknowns in `confused_with`.
            "doubtful": the model did not follow the run without feedback, so the uncertainty means little.
            "undetermined": the run does not determine it, and `value` is the config's.
        value: In SI units.
        uncertainty: Half of the 95 % interval, in SI units. It is infinite for an undetermined unknown.
        confused_with: The names of the unknowns that have a similar effect in this run.
    """

    unknown: Unknown
    status: Status
    value: float
    uncertainty: float
    confused_with: tuple[str, ...] = ()


@dataclass(frozen=True)
class Channel:
    """One sensor's readings, and the model's predictions `before` and `after` the fit.

    All are in SI units, and begin at the log's second sample.
    """

    name: str
    dimension: Dimension
    measured: Array
    before: Array
    after: Array

    def rms(self, model: Array) -> float:
        """Return the root mean square error of a prediction, such as `before` or `after`."""
        return float(np.sqrt(np.nanmean((model - self.measured) ** 2)))

    @property
    def noise(self) -> float:
        """The standard deviation of the residual's white noise, estimated from its changes between samples."""
        residual = (self.after - self.measured)[~np.isnan(self.measured)]
        return float(np.sqrt(np.mean(np.diff(residual) ** 2) / 2))

    @property
    def is_explained(self) -> bool:
        """Whether the fitted model's error is small, compared with the noise or with the signal's variation."""
        return self.error_ratio <= 1

    @property
    def error_ratio(self) -> float:
        """The fitted model's RMS error, over the largest that counts as explained."""
        allowed = max(
            MISFIT_OVER_NOISE * self.noise,
            MISFIT_OVER_VARIATION * float(np.nanstd(self.measured)),
            # These two are for a signal that is constant and has no noise.
            1e-4 * float(np.nanmax(np.abs(self.after))),
            1e-4 * self.dimension.scale,
        )
        return self.rms(self.after) / allowed


@dataclass(frozen=True)
class Identification:
    """The result of a fit: an estimate for each unknown, a channel for each sensor, and remarks for the user.

    `trims` has the verdict on each valve whose trim was examined.
    """

    log: RunLog
    estimates: list[Estimate]
    channels: list[Channel]
    notes: list[str]
    trims: Sequence[TrimVerdict] = ()

    @property
    def misfit(self) -> float:
        """Σ log(RMS error) over the sensors. It is lower for a better fit of the same log."""
        return sum(math.log(channel.rms(channel.after) + 1e-300) for channel in self.channels)

    @property
    def unexplained(self) -> list[str]:
        """The names of the sensors that the fitted model does not explain."""
        return [channel.name for channel in self.channels if not channel.is_explained]


class _Problem:
    """The least-squares problem: minimise Σ loss(error / the sensor's standard deviation) + |z|².

    The term |z|² is the prior. It draws z weakly toward the config, which keeps the problem well posed.
    In this class and the next, `free` is a Boolean mask of the entries of z that may vary.
    """

    def __init__(self, config: Config, log: RunLog, predictor: Predictor) -> None:
        self.predictor = predictor
        self.measured = np.column_stack([log.columns[f"Sensors.{name}"][1:] for name in predictor.sensors])
        self.final_tolerance = 0.1 / self.measured.size
        self._spans = np.array([np.ptp(signal_range(config, name)) for name in predictor.sensors])
        self._deviations = self._spans
        self.update_weights(np.zeros(predictor.size))

    def _errors(self, z: Array) -> Array:
        """Return prediction − measurement. It is NaN where there is no measurement, and huge if the model diverges."""
        return np.clip(np.nan_to_num(self.predictor.predict(z), nan=1e30), -1e30, 1e30) - self.measured

    def update_weights(self, z: Array) -> None:
        """Estimate each sensor's standard deviation from its errors at z."""
        # For normal noise, σ = √(π/2)·mean|e| ≈ 1.25·mean|e|. Spikes affect this less than they affect the RMS.
        deviations = 1.25 * np.nanmean(np.minimum(np.abs(self._errors(z)), self._spans), axis=0)
        self._deviations = np.maximum(deviations, LEAST_NOISE * self._spans)

    @property
    def misfit(self) -> float:
        """Σ log σ over the sensors, from the last `update_weights`. It is lower for a better fit."""
        return float(np.log(self._deviations).sum())

    def residuals(self, z: Array) -> Array:
        """Return the weighted errors, followed by z itself."""
        errors = np.nan_to_num(np.clip(self._errors(z), -self._spans, self._spans) / self._deviations).ravel()
        # The square of this residual is the pseudo-Huber loss: 2·δ²·(√(1 + (e/δ)²) − 1), with δ = OUTLIER.
        return np.concatenate([errors * np.sqrt(2 / (1 + np.sqrt(1 + (errors / OUTLIER) ** 2))), z])

    def jacobian(self, z: Array, free: np.ndarray) -> Array:
        """Return the residuals' derivatives with respect to the free entries, by forward differences."""
        step = 1e-6
        centre = self.residuals(z)
        return np.array([(self.residuals(z + step * unit) - centre) / step for unit in np.eye(len(z))[free]]).T

    def solve(self, z: Array, free: np.ndarray, tolerance: float) -> Array:
        """Minimise from z, until the cost changes by less than the share `tolerance`. Returns the new z."""

        def moved_by(change: Array) -> Array:
            moved = z.copy()
            moved[free] += change
            return moved

        def residuals(change: Array) -> Array:
            return self.residuals(moved_by(change))

        def jacobian(change: Array) -> Array:
            return self.jacobian(moved_by(change), free)

        # SciPy solves for the change, because from a start at 0 its first trust region is one prior deviation wide.
        result = least_squares(residuals, np.zeros(free.sum()), jacobian, ftol=tolerance, xtol=1e-5, max_nfev=30)
        return np.clip(moved_by(result.x), -MAX_Z, MAX_Z)


class _Uncertainty:
    """The uncertainty of z near a solution, from the problem's Jacobian J and its residuals r."""

    def __init__(self, problem: _Problem, z: Array) -> None:
        jacobian = problem.jacobian(z, np.ones(len(z), bool))
        residuals = problem.residuals(z)
        self._information = jacobian.T @ jacobian
        # The score of each batch b of the data is Jᵦᵀ·rᵦ. The rows of the prior are left out.
        data_rows = len(residuals) - len(z)
        jacobians = np.array_split(jacobian[:data_rows], BATCHES)
        errors = np.array_split(residuals[:data_rows], BATCHES)
        self._scores = np.array([j.T @ r for j, r in zip(jacobians, errors, strict=True)])

    def covariance(self, free: np.ndarray) -> Array:
        """Return the covariance of z. It is zero for the entries that are not free."""
        # For white noise, P = (JᵀJ)⁻¹.
        white = np.zeros_like(self._information)
        white[np.ix_(free, free)] = np.linalg.inv(self._information[np.ix_(free, free)])
        # Errors that persist from sample to sample make P too small. The sandwich estimator allows for them:
        # variance = diag(P · Σ scoreᵦ·scoreᵦᵀ · P). Each entry gets the larger of its two variances.
        sandwich = np.sum((self._scores @ white) ** 2, axis=0)
        widening = np.sqrt(np.maximum(sandwich / np.where(free, np.diag(white), 1.0), 1.0))
        return white * np.outer(widening, widening)

    def deviations(self, free: np.ndarray) -> Array:
        """Return the standard deviation of each entry of z."""
        return np.sqrt(np.diag(self.covariance(free)))

    def deviation_alone(self, i: int) -> float:
        """Return the standard deviation that entry i would have if all others were known."""
        return float(self._information[i, i] ** -0.5)


def _without_unproven_limits(problem: _Problem, z: Array, limits: Sequence[int]) -> Array:
    """Put back the config's value of each limit that does not clearly improve the fit. `limits` are indices in z.

    If the run never reached a rate limit, the fit leaves it near the fastest move in the run, which is too low.
    """
    for i in limits:
        restored = z.copy()
        restored[i] = 0.0
        if np.sum(problem.residuals(restored) ** 2) < np.sum(problem.residuals(z) ** 2) + LIMIT_EVIDENCE:
            z = restored
    return z


class _RoughFit(NamedTuple):
    z: Array
    misfit: float
    hold_commands: bool
    unstable: bool  # the run crosses the surge limit


def _rough_fit(config: Config, log: RunLog, problem: _Problem, z: Array) -> _RoughFit:
    """Fit with feedback from the measurements. This finds the right minimum even from a poor start."""
    # A log that is slower than the scan misses commands, so interpolating them may fit better. But the controller
    # may also have scanned that slowly itself, so both ways are tried.
    is_slow_log = log.interval > 1.5 * config.control.period
    fits = []
    for hold_commands in (True, False) if is_slow_log else (True,):
        problem.predictor.set_mode(hold_commands=hold_commands, feedback=True)
        problem.update_weights(z)
        z = problem.solve(z, np.ones(len(z), bool), 1e-2)
        problem.update_weights(z)
        fits.append(_RoughFit(z, problem.misfit, hold_commands, unstable=problem.predictor.least_margin < 0))
    return min(fits, key=lambda fit: fit.misfit)


def _fit_all(config: Config, log: RunLog, unknowns: Sequence[Unknown], problem: _Problem) -> tuple[Array, bool]:
    """Fit every entry of z. Returns z, and whether the plant is unstable in this run."""
    limits = [i for i, unknown in enumerate(unknowns) if unknown.is_limit]
    start = np.zeros(problem.predictor.size)
    start[limits] = LIMIT_START
    rough = _rough_fit(config, log, problem, start)
    # The final fit runs without feedback, so the noise that a controller feeds back does not bias it. Only an
    # unstable plant cannot be followed that way.
    problem.predictor.set_mode(hold_commands=rough.hold_commands, feedback=rough.unstable)
    problem.update_weights(rough.z)
    z = problem.solve(rough.z, np.ones(len(start), bool), problem.final_tolerance)
    return _without_unproven_limits(problem, z, limits), rough.unstable


class _Identifiability:
    """Finds which unknowns the run determines, near the solution z of the whole problem.

    The least determined unknown is fixed at the config's value, one at a time, until the run determines the rest.

    Attributes:
        free: A Boolean mask of the entries of z that were not fixed.
    """

    def __init__(self, unknowns: Sequence[Unknown], problem: _Problem, z: Array) -> None:
        self._unknowns = unknowns
        self._uncertainty = _Uncertainty(problem, z)
        self.free = np.ones(len(z), bool)
        covariance = self._uncertainty.covariance(self.free)
        self._marginal = np.sqrt(np.diag(covariance))  # the standard deviations with every entry free
        self._correlation = np.abs(covariance / np.outer(self._marginal, self._marginal))

        count = len(unknowns)
        self._conditional = self._marginal  # the standard deviations with only `free` entries free
        while self._conditional[:count].max() > DETERMINED:
            self.free[self._conditional[:count].argmax()] = False
            self._conditional = self._uncertainty.deviations(self.free)

    def _correlated_with(self, i: int) -> list[int]:
        """Return the indices of the unknowns that correlate with unknown i, the strongest first."""
        correlation = self._correlation[i, : len(self._unknowns)]
        return [j for j in np.argsort(-correlation).tolist() if j != i and correlation[j] > CORRELATED]

    def _names(self, indices: list[int]) -> tuple[str, ...]:
        return tuple(self._unknowns[j].name for j in indices)

    def estimate(self, i: int, z: Array) -> Estimate:
        """Return the estimate of unknown i. z is the solution with only the `free` entries fitted."""
        unknown = self._unknowns[i]
        if not self.free[i]:
            # If the run would determine it alone, the cause is that other unknowns have the same effect.
            has_effect = self._uncertainty.deviation_alone(i) <= DETERMINED
            confused_with = self._names(self._correlated_with(i)) if has_effect else ()
            return Estimate(unknown, "undetermined", unknown.start, np.inf, confused_with)
        value = float(unknown.value(z[i]))
        if self._marginal[i] <= DETERMINED or self.free.all():
            uncertainty = CONFIDENCE * unknown.deviation(z[i], self._marginal[i])
            return Estimate(unknown, "determined", value, float(uncertainty))
        uncertainty = CONFIDENCE * unknown.deviation(z[i], self._conditional[i])
        fixed = [j for j in self._correlated_with(i) if not self.free[j]] or np.flatnonzero(~self.free).tolist()
        return Estimate(unknown, "conditional", value, float(uncertainty), self._names(fixed))


def _estimates(unknowns: Sequence[Unknown], problem: _Problem, z: Array) -> tuple[list[Estimate], Array]:
    """Fix the unknowns that the run does not determine, and fit the rest again. Returns the estimates and the new z."""
    problem.update_weights(z)
    identifiability = _Identifiability(unknowns, problem, z)
    free = identifiability.free
    if not free.all():
        z = problem.solve(np.where(free, z, 0.0), free, problem.final_tolerance)
    return [identifiability.estimate(i, z) for i in range(len(unknowns))], z


def _channels(config: Config, problem: _Problem, z: Array) -> list[Channel]:
    before = problem.predictor.predict(np.zeros(len(z)))
    after = problem.predictor.predict(z)
    return [
        Channel(name, config.model.signals[name].dimension, problem.measured[:, i], before[:, i], after[:, i])
        for i, name in enumerate(problem.predictor.sensors)
    ]


def _marked_doubtful(estimates: list[Estimate], channels: list[Channel]) -> list[Estimate]:
    """Mark the fitted values as doubtful, except those of an actuator whose position the model explains.

    An actuator's times and rates show in its own position, whatever the gas does.
    """
    explained = tuple(f"actuators.{channel.name}." for channel in channels if channel.is_explained)
    marked = []
    for estimate in estimates:
        keeps_status = estimate.status == "undetermined" or estimate.unknown.key.startswith(explained)
        marked.append(estimate if keeps_status else replace(estimate, status="doubtful"))
    return marked


def fit_unknowns(config: Config, log: RunLog, unknowns: Sequence[Unknown]) -> Identification:
    """Simulate the plant under the logged inputs, and fit the unknowns until its sensors agree with the log.

    Raises BadInputError if there is nothing to fit, or no measurement to fit to.
    """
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
    channels = _channels(config, problem, z)
    if unstable or not all(channel.is_explained for channel in channels):
        estimates = _marked_doubtful(estimates, channels)
    notes = [*log.notes, *predictor.notes]
    if unstable:
        notes.append(_UNSTABLE)
    return Identification(log, estimates, channels, notes)
