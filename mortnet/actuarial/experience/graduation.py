"""Smooth death rates by age: Whittaker-Henderson graduation, and Gompertz's law."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from mortnet.data.axes import Floats, Mask
from mortnet.errors import MortnetError

_LOG_SMOOTHING = (0.0, 20.0)
_MAX_STEPS = 200
_TOLERANCE = 1e-12


class Graduation(NamedTuple):
    log_rate: Floats
    #: The standard error of each log rate.
    error: Floats
    smoothing: float
    degrees_of_freedom: float


def whittaker_henderson(deaths: Floats, exposure: Floats) -> Graduation:
    """Graduate deaths at single ages by Poisson likelihood, with a penalty on second differences.

    The smoothing has the best marginal likelihood in Laplace's approximation (Biessy 2023). Over ages without
    exposure at either end, the log rate goes on in a straight line.
    """
    if (deaths > 0).sum() < 3:
        raise MortnetError("a graduation needs deaths at three ages or more; use a standard table")
    differences = np.diff(np.eye(len(deaths)), 2, axis=0)
    roughness = differences.T @ differences

    def fitted(smoothing: float) -> tuple[Floats, Floats, float]:
        """Return the log rates, their precision, and the penalised log likelihood."""

        def terms(log_rate: Floats) -> tuple[float, Floats, Floats]:
            expected = exposure * np.exp(log_rate)
            second_differences = differences @ log_rate
            value = (
                deaths @ log_rate - expected.sum() - smoothing * second_differences @ second_differences / 2
            )
            score = deaths - expected - smoothing * differences.T @ second_differences
            return value, score, np.diag(expected) + smoothing * roughness

        return _maximum(terms, np.full(len(deaths), np.log(deaths.sum() / exposure.sum())))

    def minus_evidence(log_smoothing: float) -> float:
        _, precision, value = fitted(np.exp(log_smoothing))
        return (np.linalg.slogdet(precision)[1] - len(differences) * log_smoothing) / 2 - value

    best = minimize_scalar(minus_evidence, bounds=_LOG_SMOOTHING, method="bounded", options={"xatol": 1e-6})
    smoothing = float(np.exp(best.x))
    log_rate, precision, _ = fitted(smoothing)
    variance = np.linalg.inv(precision).diagonal()
    return Graduation(log_rate, np.sqrt(variance), smoothing, float(variance @ (exposure * np.exp(log_rate))))


def gompertz(entry: Floats, exit: Floats, died: Mask, design: Floats) -> tuple[Floats, Floats, float]:
    """Fit log hazard = design @ effects + slope * age to spells between exact ages, by maximum likelihood.

    Returns:
        The effects and then the slope, their standard errors, and the log likelihood.
    """
    if not died.any():
        raise MortnetError("Gompertz's law cannot be fitted to records without a death")
    observed = np.append(design[died].sum(0), exit[died].sum())
    # Gauss-Legendre quadrature of this order is exact to rounding for an exponential over any lifetime.
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = (exit - entry)[:, None] / 2
    ages = entry[:, None] + half * (1 + nodes)

    def terms(parameters: Floats) -> tuple[float, Floats, Floats]:
        hazard = half * weights * np.exp((design @ parameters[:-1])[:, None] + parameters[-1] * ages)
        total, first, second = ((hazard * ages**power).sum(1) for power in range(3))
        score = observed - np.append(total @ design, first.sum())
        cross = (first @ design)[:, None]
        information = np.block([[design.T * total @ design, cross], [cross.T, np.array([[second.sum()]])]])
        return observed @ parameters - total.sum(), score, information

    start = np.zeros(len(observed))
    start[0] = np.log(died.sum() / (exit - entry).sum())
    estimates, information, value = _maximum(terms, start)
    return estimates, np.sqrt(np.linalg.inv(information).diagonal()), value


def _maximum(
    terms: Callable[[Floats], tuple[float, Floats, Floats]], start: Floats
) -> tuple[Floats, Floats, float]:
    """Maximise a concave function by Newton's method, and return the point, the information and the value.

    `terms` gives the value, the gradient and minus the Hessian.
    """
    point = start
    value, score, information = terms(point)
    for _ in range(_MAX_STEPS):
        try:
            step = np.linalg.solve(information, score)
        except np.linalg.LinAlgError as error:
            raise MortnetError("the records cannot tell these effects apart; use fewer factors") from error
        if score @ step < _TOLERANCE:
            return point, information, float(value)
        with np.errstate(over="ignore", invalid="ignore"):
            # Close to the maximum, rounding hides the gain of a step.
            while not (found := terms(point + step))[0] >= value - _TOLERANCE * abs(value):
                step = step / 2
        point = point + step
        value, score, information = found
    raise MortnetError("the graduation did not converge; there may be too few deaths")
