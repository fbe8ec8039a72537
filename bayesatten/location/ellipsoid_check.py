"""Whether an event's ellipsoid can be trusted, judged in milliseconds by importance sampling."""

from typing import NamedTuple

import numpy as np

from bayesatten.location.misfit import Misfit, costs_at, linearized_at
from bayesatten.location.search import Minimum

_TAIL_DEGREES = 5
# Draws in each round. Most events that are plainly Gaussian are cleared by the first.
_ROUNDS = (256, 512, 1024)
_CLOUD_POINTS = 300
_JUMPS = 10


class Check(NamedTuple):
    """The posterior's mean and covariance, the draws' effective number, a cloud, and what was drawn from."""

    mean: np.ndarray
    covariance: np.ndarray
    effective_draws: float
    cloud: np.ndarray
    proposals: list[tuple[np.ndarray, np.ndarray]]

    def worst(self, point: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
        """Return the largest shift and the sd ratio furthest from 1, as `compare` defines them."""
        sd = np.sqrt(np.diag(self.covariance)) + 1e-12
        shift, ratio = (self.mean - point) / sd, np.sqrt(np.diag(covariance)) / sd
        return float(shift[np.abs(shift).argmax()]), float(ratio[np.abs(np.log(ratio)).argmax()])


def check_ellipsoid(misfit: Misfit, minima: list[Minimum], rng: np.random.Generator) -> Check:
    """Weigh heavy-tailed draws around every minimum by the exact posterior, and adapt where they disagree."""
    proposals = [(one.point, np.linalg.inv(linearized_at(misfit, one.point)[2])) for one in minima]
    point, covariance = proposals[0]
    for draws in _ROUNDS:
        points = np.vstack([_draw(*proposal, draws // 2 // len(proposals), rng) for proposal in proposals])
        # The best minimum anchors the weights, should every draw fall out of bounds.
        log_weight = np.append(_log_weight(misfit, points, proposals), -1e300)
        points = np.vstack([points, point])
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        mean = weight @ points
        spread = (points - mean).T * weight @ (points - mean)
        check = Check(mean, spread, 1 / (weight @ weight), points, proposals)
        shift, ratio = check.worst(point, covariance)
        if (
            len(minima) == 1
            and abs(shift) < 0.15
            and 0.88 < ratio < 1.13
            and check.effective_draws > draws / 3
        ):
            break
        trust = 1 - 0.5 / check.effective_draws**2  # a spread from one or two draws is singular
        proposals = [*proposals[: len(minima)], (mean, 1.2 * (trust * spread + (1 - trust) * covariance))]
    return check._replace(cloud=points[rng.choice(len(points), _CLOUD_POINTS, p=weight)])


def jump_between_minima(
    misfit: Misfit, minima: list[Minimum], points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each of NUTS's draws a few Metropolis steps, proposed around every minimum.

    NUTS does not cross a ridge of misfit. These steps do, and they leave the posterior as it is.
    """
    proposals = check_ellipsoid(misfit, minima, rng).proposals
    points, log_weight = points.copy(), _log_weight(misfit, points, proposals)
    for _ in range(_JUMPS):
        offered = np.vstack([_draw(*proposal, len(points), rng) for proposal in proposals])
        offered = offered[rng.choice(len(offered), len(points), replace=False)]
        offered_weight = _log_weight(misfit, offered, proposals)
        taken = offered_weight > log_weight - rng.exponential(size=len(points))
        points[taken], log_weight[taken] = offered[taken], offered_weight[taken]
    return points


def _log_weight(
    misfit: Misfit, points: np.ndarray, proposals: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The log of the posterior over an even mixture of the proposals."""
    density = np.logaddexp.reduce([_log_density(points, *proposal) for proposal in proposals])
    return -costs_at(misfit, points)[0] - density


def _draw(mean: np.ndarray, covariance: np.ndarray, pairs: int, rng: np.random.Generator) -> np.ndarray:
    """Student-t draws in mirrored pairs, which cancel most of the noise in the mean."""
    stretch = np.sqrt(_TAIL_DEGREES / rng.chisquare(_TAIL_DEGREES, (pairs, 1)))
    steps = stretch * rng.standard_normal((pairs, 4)) @ _root(covariance).T
    return mean + np.vstack([steps, -steps])


def _log_density(points: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    root = _root(covariance)
    squared = (((points - mean) @ np.linalg.inv(root).T) ** 2).sum(1)
    return -(_TAIL_DEGREES + 4) / 2 * np.log1p(squared / _TAIL_DEGREES) - np.log(np.diag(root)).sum()


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
