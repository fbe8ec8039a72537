"""The model error of a catalogue, and of the events that do not share it, estimated from residuals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesatten.location.arrivals import Medium
from bayesatten.location.events import Event, Mapped, map_event
from bayesatten.location.misfit import descend, linearized_at, weights_of
from bayesatten.location.priors import LocationPriors, squared_scale

# This many events fix the estimate to a few per cent.
_MOST_EVENTS = 100
_GRID_S = np.geomspace(1e-4, 100.0, 280)
# The prior shares of picks that are blunders, and of events that have a model error of their own.
_BAD_PICKS, _ODD_EVENTS = 0.05, 0.01


class Evidence(NamedTuple):
    """The likelihood of each model error on a grid, (event, grid), from the residuals of some events."""

    likelihood: np.ndarray
    priors: LocationPriors

    @classmethod
    def of(
        cls, residual: np.ndarray, leverage: np.ndarray, sigma: np.ndarray, priors: LocationPriors
    ) -> "Evidence":
        """Weigh one event's residuals.

        Each pick counts as the 1 - `leverage` degrees of freedom that the fit left it, which for Gaussian
        errors is restricted maximum likelihood. With Student-t errors a few picks may be blunders.
        """
        freedom = np.clip(1 - leverage, 1e-6, 1.0)
        variance = sigma**2 + _GRID_S[:, None] ** 2
        squared = residual**2 / (freedom * variance)
        density = -0.5 * squared - 0.5 * np.log(2 * np.pi)
        if priors.errors == "student":
            blunder = _BAD_PICKS / (3 * np.pi * (1 + squared / 9))  # Cauchy, three sigmas wide
            density = np.log((1 - _BAD_PICKS) * np.exp(np.maximum(density, -100)) + blunder)
        log_likelihood = (density - 0.5 * np.log(variance)) @ freedom
        return cls(np.exp(log_likelihood - log_likelihood.max())[None], priors)

    @classmethod
    def gathered(cls, parts: list["Evidence"]) -> "Evidence":
        return cls(np.vstack([part.likelihood for part in parts]), parts[0].priors)

    def shared(self) -> float:
        """The model error that most events share."""
        odd = _ODD_EVENTS if len(self.likelihood) > 1 else 0.0
        either = (1 - odd) * self.likelihood + odd * (self.likelihood @ self._prior(2.0))[:, None]
        log_likelihood = np.log(either + 1e-300).sum(0)
        return float(self._root_mean_square(np.exp(log_likelihood - log_likelihood.max())))

    def each(self, shared: float) -> np.ndarray:
        """Each event's model error: the shared one, unless its own residuals make another more probable."""
        if_shared = self.likelihood[:, np.abs(np.log(_GRID_S / shared)).argmin()]
        is_odd = _ODD_EVENTS * self.likelihood @ self._prior(2.0) > (1 - _ODD_EVENTS) * if_shared
        return np.where(is_odd, self._root_mean_square(self.likelihood), shared)

    def _prior(self, log_sd: float) -> np.ndarray:
        density = np.exp(-0.5 * (np.log(_GRID_S / self.priors.typical_model_error_s) / log_sd) ** 2)
        return density / density.sum()

    def _root_mean_square(self, likelihood: np.ndarray) -> np.ndarray:
        # A mean over the posterior, unlike its mode, widens the errors where there are few picks to judge by.
        posterior = likelihood * self._prior(1.0)
        return np.sqrt(posterior @ _GRID_S**2 / posterior.sum(-1))


def shared_model_error(events: Mapping[str, Event], medium: Medium, priors: LocationPriors) -> float:
    """Locate some of the events and estimate their model error in turn, until the estimate settles."""
    names = sorted(events)
    # A robust fit with too small a scale would throw good picks away, so the estimate comes from above.
    estimate = 3 * priors.typical_model_error_s
    first_guess = replace(priors, model_error_s=estimate)
    mapped = [
        map_event(events[name], medium, first_guess) for name in names[:: 1 + len(names) // _MOST_EVENTS]
    ]
    for _ in range(10):
        evidence = Evidence.gathered([_evidence_after_refit(one, estimate, priors) for one in mapped])
        previous, estimate = estimate, evidence.shared()
        if abs(estimate - previous) < 0.02 * previous:
            break
    return estimate


def own_model_error(mapped: Mapped, shared: float, priors: LocationPriors) -> float:
    """Return `shared`, or the event's own model error if its residuals rule the shared one out."""
    estimate = shared
    for _ in range(10):
        previous, estimate = estimate, float(_evidence_after_refit(mapped, estimate, priors).each(shared)[0])
        if estimate == shared or abs(estimate - previous) < 0.02 * previous:
            break
    return estimate


def _evidence_after_refit(mapped: Mapped, model_error: float, priors: LocationPriors) -> Evidence:
    sigma = mapped.arrivals.sigma_s
    misfit = mapped.misfit._replace(variance=squared_scale(sigma, model_error, priors))
    point = descend(misfit, mapped.minima[0].point, False, 1e-5)[0]
    residual, design, information = linearized_at(misfit, point)
    spread = (design * np.linalg.solve(information, design.T).T).sum(1)
    return Evidence.of(residual, spread * weights_of(residual, misfit.variance, misfit.nu), sigma, priors)
