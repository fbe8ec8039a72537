"""All events together with layer velocities and station terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesatten import inference
from bayesatten.limits import MAX_PARAMETERS, check_limit
from bayesatten.location.arrivals import Arrivals
from bayesatten.location.events import HYPOCENTER, Mapped
from bayesatten.location.joint_descent import JointDescent, State
from bayesatten.location.model import Catalogue, joint_model
from bayesatten.location.model_error import Evidence
from bayesatten.location.priors import LocationPriors
from bayesatten.location.search import Minimum, find_minima
from bayesatten.location.single import Task
from bayesatten.location.solution import Solution, solution_of
from bayesatten.parallel import seed_for

_MOST_STEPS, _MOST_SEARCHES = 200, 6
# A step of a twentieth of a sigma gains this much log density.
_NEGLIGIBLE_GAIN = 1e-3


class JointFit(NamedTuple):
    """The joint model and its fit, each event's solution, and the station and phase of each term."""

    model: pm.Model
    fit: inference.Fit
    solutions: dict[str, Solution]
    terms: pd.DataFrame
    model_error_s: float


class _Mode(NamedTuple):
    state: State
    shared_error: float
    model_errors: np.ndarray
    minima: list[list[Minimum]]
    history: list[tuple[float, float, float]]
    converged: bool


def fit_jointly(
    searched: Mapping[str, tuple[Mapped, float]], used: pd.DataFrame, task: Task, seed: int
) -> JointFit:
    """Go from single-event locations to the mode of the joint model, and linearize the model there.

    `used` holds the picks of the events in `searched`, in the same order.
    """
    mapped = [one for one, _ in searched.values()]
    catalogue, terms = _catalogue(list(searched), mapped, used, task.priors)
    descent = JointDescent(catalogue, task.medium, task.priors)
    mode = _find_mode(descent, mapped, np.array([error for _, error in searched.values()]), task)

    picks = catalogue.arrivals
    sigma = np.hypot(picks.sigma_s, mode.model_errors[catalogue.event_of_pick])
    model = joint_model(
        catalogue._replace(arrivals=replace(picks, sigma_s=sigma)),
        task.medium,
        replace(task.priors, model_error_s=0.0),
    )
    start = descent.named(mode.state.shared) | dict(zip(HYPOCENTER, mode.state.points.T, strict=True))
    fit = inference.linearize(model, start, blocks="event", max_iterations=0)
    message = "converged" if mode.converged else f"the fit still improved after {len(mode.history)} steps"
    steps = [(fit.logp + mode.state.cost - cost, size, share) for cost, size, share in mode.history]
    fit = replace(fit, converged=mode.converged, message=message, _steps=steps)

    solutions = {}
    for index, (name, covariance) in enumerate(zip(searched, fit.block_covariances(), strict=True)):
        given = mapped[index]._replace(misfit=mode.state.misfits[index], minima=mode.minima[index])
        point, error = mode.state.points[index], mode.model_errors[index]
        solutions[name] = solution_of(given, point, covariance, error, mode.converged, seed_for(seed, name))
    return JointFit(model, fit, solutions, terms, mode.shared_error)


def sample_jointly(joint: JointFit, seed: int, progressbar: bool) -> tuple[xr.DataTree, pd.DataFrame]:
    """Return the joint posterior, and its comparison with the linearized fit."""
    posterior = inference.sample(
        joint.model,
        joint.fit,
        random_seed=seed,
        draws=500,
        tune=300,
        progressbar=progressbar,
        predictive=False,
    )
    return posterior, inference.compare(joint.fit, posterior)


def _find_mode(descent: JointDescent, mapped: list[Mapped], model_errors: np.ndarray, task: Task) -> _Mode:
    """Step until nothing is gained, the model error has settled, and no event has a better minimum."""
    points = np.array([one.minima[0].point for one in mapped])
    state = descent.settle(descent.prior_mean, [one.misfit for one in mapped], points)
    shared, sigmas = float(task.priors.model_error_s or 0), [one.arrivals.sigma_s for one in mapped]
    minima, history, searches, idle = [one.minima for one in mapped], [], 0, 0
    estimates_left = 30 if task.model_error_is_estimated else 0
    for _ in range(_MOST_STEPS):
        equations = descent.equations(state)
        if estimates_left and history:
            parts = zip(
                descent.by_event(equations.residual),
                descent.by_event(equations.leverage),
                sigmas,
                strict=True,
            )
            evidence = Evidence.gathered([Evidence.of(*part, task.priors) for part in parts])
            estimate = evidence.shared()
            typical, each = np.array([np.median(sigma) for sigma in sigmas]), evidence.each(estimate)
            if np.abs(np.log(np.hypot(each, typical) / np.hypot(model_errors, typical))).max() > 0.01:
                shared, model_errors, estimates_left, idle = estimate, each, estimates_left - 1, 0
                state = _with_model_errors(descent, state, sigmas, model_errors, task.priors)
                equations, history = descent.equations(state), [(np.nan, *step[1:]) for step in history]
        better = descent.step(state, equations)
        change = better.shared - state.shared
        history.append(
            (state.cost, float(np.sqrt(change @ equations.matrix @ change)), float(better is not state))
        )
        state, idle = better, idle + 1 if state.cost - better.cost < _NEGLIGIBLE_GAIN else 0
        if idle < 2:
            continue
        minima = [
            find_minima(misfit, point) for misfit, point in zip(state.misfits, state.points, strict=True)
        ]
        better = descent.settle(state.shared, state.misfits, np.array([found[0].point for found in minima]))
        gain, state, searches, idle = state.cost - better.cost, better, searches + 1, 0
        settled = gain < 0.5 + _NEGLIGIBLE_GAIN * len(mapped)
        if settled or searches == _MOST_SEARCHES:
            return _Mode(state, shared, model_errors, minima, [*history, (state.cost, 0.0, 0.0)], settled)
    minima = [find_minima(misfit, point) for misfit, point in zip(state.misfits, state.points, strict=True)]
    return _Mode(state, shared, model_errors, minima, history, False)


def _with_model_errors(
    descent: JointDescent,
    state: State,
    sigmas: list[np.ndarray],
    model_errors: np.ndarray,
    priors: LocationPriors,
) -> State:
    misfits = [
        misfit._replace(variance=priors.squared_scale(sigma, error))
        for misfit, sigma, error in zip(state.misfits, sigmas, model_errors, strict=True)
    ]
    return descent.settle(state.shared, misfits, state.points)


def _catalogue(
    names: list[str], mapped: list[Mapped], used: pd.DataFrame, priors: LocationPriors
) -> tuple[Catalogue, pd.DataFrame]:
    groups = used.groupby(["site", "phase"])
    terms = groups.agg(start_term_s=("term_s", "first"), picks=("phase", "size")).reset_index()
    check_limit(len(terms), MAX_PARAMETERS, "station terms")
    fields = ("stations_km", "time_s", "sigma_s", "phase")
    catalogue = Catalogue(
        events=names,
        terms=list(terms["site"] + " " + terms["phase"]),
        arrivals=Arrivals(
            *(np.concatenate([getattr(one.arrivals, name) for one in mapped]) for name in fields)
        ),
        event_of_pick=np.repeat(np.arange(len(mapped)), [one.arrivals.time_s.size for one in mapped]),
        term_of_pick=groups.ngroup().to_numpy(),
        term_sd_s=np.where(terms["phase"] == "P", priors.p_term_sd_s, priors.s_term_sd_s),
        prior_mean=np.array([one.prior_mean for one in mapped]),
    )
    return catalogue, terms
