"""Estimate scales by marginal likelihood, since the joint mode of a scale and its terms is biased to zero.

Laplace's method integrates the other parameters out: the target is ``logp - logdet(H) / 2`` at their mode,
where ``H`` is their curvature. For a linear model that is restricted maximum likelihood.
"""

import numpy as np

from bayesatten.inference.density import Density
from bayesatten.inference.iteration import Ascent, ascend, stepping_curvature

_MAX_ROUNDS = 60
_LOG_STEP = 1e-4


def ascend_marginally(
    density: Density, is_scale: np.ndarray, max_iterations: int, tolerance: float
) -> tuple[Ascent, np.ndarray]:
    """Alternate fits at fixed scales with secant steps in their logarithms.

    Returns the last fit, with the whole history, and the marginal curvature of the scales.
    """
    x = density.start.copy()
    if np.any(x[is_scale] <= 0):
        raise ValueError("`marginal` is for scales, which must start above zero")
    history: list[tuple[float, float, float]] = []
    bend, last, size = np.empty(0), None, np.inf
    for _ in range(_MAX_ROUNDS):
        ascent = ascend(density, x, is_scale, max_iterations, max(tolerance, min(0.3, 0.01 * size)))
        history += ascent.history
        x = ascent.point.x.copy()
        scales = x[is_scale]
        slope, information = _slope(density, ascent, is_scale)
        if last is None:
            bend = np.diag(information)
        elif np.abs(moved := np.log(scales / last[0])).max() > 1e-3:
            change, expected = last[1] - slope, bend @ moved
            if moved @ change > 0:
                bend += np.outer(change, change) / (moved @ change)
                bend -= np.outer(expected, expected) / (moved @ expected)
            else:
                bend /= 2
        step = np.linalg.solve(bend, slope)
        wanted = scales * np.exp(step / max(1.0, np.abs(step).max() / 1.5))
        wanted = np.clip(wanted, density.lower[is_scale], density.upper[is_scale])
        size = float(np.sqrt(abs(np.log(wanted / scales) @ slope)))
        if size < max(tolerance, 1e-3) or not np.isfinite(size):
            break
        last, x[is_scale] = (scales, slope), wanted
    ascent = ascend(density, x, is_scale, max_iterations, tolerance)
    ascent.history = history + ascent.history
    if not size < max(tolerance, 1e-3):
        ascent.converged, ascent.message = False, f"the scales still moved by {size:.2g} sigma"
    return ascent, _measured_bend(density, ascent, is_scale, bend) / np.outer(x[is_scale], x[is_scale])


def _measured_bend(density: Density, ascent: Ascent, is_scale: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Difference the slope at the end, since the secants on the way give the curvature only roughly."""
    slope, rows = _slope(density, ascent, is_scale)[0], []
    for position, size in zip(
        np.flatnonzero(is_scale), np.minimum(0.2 * guess.diagonal() ** -0.5, 0.1), strict=True
    ):
        x = ascent.point.x.copy()
        size *= 1 if x[position] * np.exp(size) < density.upper[position] else -1
        x[position] *= np.exp(size)
        rows.append((slope - _slope(density, ascend(density, x, is_scale, 10, 3e-3), is_scale)[0]) / size)
    bend = (np.array(rows) + np.transpose(rows)) / 2
    return bend if np.isfinite(bend).all() and np.linalg.eigvalsh(bend)[0] > 0 else guess


def _slope(density: Density, ascent: Ascent, is_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the target's derivative by each log scale, and a first guess of its curvature."""
    x = ascent.point.x
    curvature = stepping_curvature(density, x)
    logdet = curvature.without(is_scale).invert().logdet
    slope = (x * ascent.point.gradient)[is_scale]
    for i, position in enumerate(np.flatnonzero(is_scale)):
        moved = x.copy()
        moved[position] *= np.exp(_LOG_STEP)
        slope[i] -= (
            (stepping_curvature(density, moved).without(is_scale).invert().logdet - logdet) / _LOG_STEP / 2
        )
    return slope, np.maximum((np.abs(curvature.main_diagonal()) * x**2)[is_scale], 1e-3)
