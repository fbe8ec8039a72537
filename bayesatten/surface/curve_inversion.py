"""From dispersion curves to a layered model with its errors, in one call."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from bayesatten import inference
from bayesatten.errors import InputError
from bayesatten.inference.resolve import generalized_inverse
from bayesatten.layered import PARAMETERS, LayeredModel
from bayesatten.limits import MAX_PARAMETERS, check_limit
from bayesatten.result import Result
from bayesatten.surface import curve_tables
from bayesatten.surface.curves_model import checked_curves, curve_model
from bayesatten.surface.forward import choice_index, dispersion
from bayesatten.surface.layer_priors import CurvePriors
from bayesatten.surface.layer_tables import derived_table, layers_at, model_table, profile_bands
from bayesatten.surface.layer_variables import DERIVED, free_parameters, varying_layers

_METHODS = ("bayes", "svd")
_TOLERANCE_SIGMA = 1e-4
_MOST_ROUNDS = 6
# How far the first iterate may be tilted, in fractions of vs from top to bottom, to bring a mode into being.
_TILTS = (0.0, 0.1, 0.2, 0.4)
# Below about a quarter of a wavelength lies too much of a mode's sensitivity for a half-space to stand in.
_LEAST_DEPTH_IN_WAVELENGTHS = 0.25


class _Solution(NamedTuple):
    model: pm.Model
    fit: inference.Fit
    used: NDArray[np.bool_]


def invert_curves(
    curves: pd.DataFrame,
    start: Any,
    *,
    free: str | Iterable[str] = "vs",
    spherical: bool = False,
    method: str = "bayes",
    cutoff: float = 1.0,
    priors: CurvePriors | None = None,
    sample: bool = False,
    seed: int = 0,
    progressbar: bool = False,
) -> Result:
    """Fit a layered model to any mix of Rayleigh and Love, phase and group velocities, of any modes.

    Parameters
    ----------
    curves
        A row a velocity, as `bayesatten.io.read_curves` and `measure` give them.
    start
        A `LayeredModel` or (layer, 4) array, on which the priors are centred.
    free
        Any of "thickness", "vp", "vs" and "density". By default vp and density, unless free, are tied to vs.
    spherical
        Take the layers as shells of a spherical Earth.
    method
        Whose estimate fills the tables: "bayes" for the maximum of the posterior, or "svd" for Jin's
        generalized inverse. Either way the table ``errors`` has both kinds of error.
    cutoff
        The generalized inverse drops singular values below this.
    priors
        ``CurvePriors.jin()`` gives Jin's settings.
    sample
        Also run NUTS, and compare its errors with the linearized ones.

    Returns
    -------
    Result
        With the tables ``model``, ``predicted``, ``derived`` (the Moho's depth, the noise) and ``errors``.
    """
    priors, free, start = priors or CurvePriors(), free_parameters(free), LayeredModel.from_array(start)
    method = _METHODS[choice_index(method, _METHODS, "method")]
    if not cutoff >= 0:
        raise InputError(f"the cut-off must not be negative, and is {cutoff}")
    check_limit(len(free) * len(start), MAX_PARAMETERS, "parameters")
    curves = checked_curves(curves).reset_index(drop=True)
    exists = partial(_modes_exist, curves, start, spherical)
    first = _first_iterate(start, free, exists)
    build = partial(curve_model, start=start, priors=priors, free=free, spherical=spherical)
    model, fit, used = _fit_existing_modes(curves, build, first, exists)

    if method == "svd":
        noise = {name: value for name, value in fit.map.items() if name == "noise_km_s"}
        inverse = generalized_inverse(model, first | noise, cutoff=cutoff)
    else:
        inverse = generalized_inverse(model, fit.map, cutoff=cutoff, max_iterations=0)
    estimate: Any = inverse if method == "svd" else fit
    posterior = comparison = None
    compared = [name for name in (*free, *DERIVED) if name in fit.map]
    if sample:
        posterior = inference.sample(model, fit, random_seed=seed, progressbar=progressbar)
        comparison = inference.compare(fit, posterior, compared)

    layers = layers_at(start, estimate.map)
    predicted = curve_tables.predicted_table(curves, used, priors, estimate, inverse, posterior)
    derived = pd.concat([derived_table(estimate, posterior), derived_table(fit, posterior, ["noise_km_s"])])
    if _has_no_moho(layers, estimate, priors):
        derived = derived[derived["quantity"] != "moho_km"]
    tables = {
        "model": model_table(start, estimate, posterior),
        "predicted": predicted,
        "derived": derived,
        "errors": curve_tables.errors_table(start, free, priors, fit, inverse, posterior),
    }
    arrays = {
        "start": xr.Dataset(
            {"layers": (("layer", "property"), start.to_array())}, {"property": list(PARAMETERS)}
        ),
        "profile": profile_bands(start, estimate, posterior, seed),
        "resolution": curve_tables.resolution_arrays(start, free, inverse, curves[used]),
    }
    notes = [
        *_left_out_notes(predicted),
        *_depth_notes(curves[used], layers, spherical),
        *_misfit_notes(predicted[used], tables["errors"]),
    ]
    if method == "svd" and not inverse.converged:
        notes.append(f"The generalized inverse has {inverse.message}. A larger cut-off steadies it.")
    settings = {
        "free": free,
        "spherical": spherical,
        "method": method,
        "cutoff": cutoff,
        "compared": compared,
    }
    return Result.build(
        "layers",
        tables=tables,
        arrays=arrays,
        priors=priors,
        settings=settings,
        seed=seed,
        notes=notes,
        fit=fit,
        posterior=posterior,
        comparison=comparison,
        check=inference.importance_check(model, fit, random_seed=seed),
        converged=fit.converged and estimate.converged,
    )


def _phase_velocities(
    curves: pd.DataFrame, layers: NDArray[np.float64], spherical: bool
) -> NDArray[np.float64]:
    velocities = np.empty(len(curves))
    for (wave, mode), rows in curves.groupby(["wave", "mode"]).indices.items():
        periods = curves["period_s"].to_numpy()[rows]
        velocities[rows] = dispersion(layers, periods, wave, int(mode), spherical=spherical).phase
    return velocities


def _modes_exist(
    curves: pd.DataFrame, start: LayeredModel, spherical: bool, values: dict
) -> NDArray[np.bool_]:
    return np.isfinite(_phase_velocities(curves, layers_at(start, values), spherical))


def _first_iterate(start: LayeredModel, free: tuple[str, ...], exists: Callable) -> dict[str, Any]:
    """The start, or if that has none of some mode (as a uniform one has no Love waves), slower at the top."""
    rows = start.to_array()
    values = {name: rows[varying_layers(start, name), PARAMETERS.index(name)] for name in free}
    if exists(values).mean() >= 0.5 or "vs" not in free:
        return values
    ramp = np.linspace(-1.0, 0.0, len(values["vs"]))
    return max(
        (values | {"vs": values["vs"] * (1 + tilt * ramp)} for tilt in _TILTS), key=lambda v: exists(v).sum()
    )


def _fit_existing_modes(
    curves: pd.DataFrame, build: Callable, first: dict[str, Any], exists: Callable
) -> _Solution:
    """Fit the velocities whose modes exist, taking in the others as the model comes to have them."""

    def fit_rows(used: NDArray[np.bool_], values: dict[str, Any]) -> _Solution:
        model = build(curves[used])
        return _Solution(model, fit_curve_model(model, values), used)

    def ending(solution: _Solution) -> dict[str, Any]:
        return {name: solution.fit.map[name] for name in first}

    everything, present = np.ones(len(curves), bool), exists(first)
    solution = fit_rows(present if present.any() else everything, first)
    for _ in range(_MOST_ROUNDS):
        present = exists(solution.fit.map)
        if not present.any():
            raise InputError(
                "the model has none of these modes at these periods, and the fit found none that has; a mode "
                "needs a half-space faster than its phase velocity, and slower layers above"
            )
        if (present == solution.used).all():
            break
        solution = fit_rows(present, ending(solution))
    if not solution.used.all():
        # Below its cut-off a mode has the half-space's vs, so the rest may yet pull the model their way.
        whole = fit_rows(everything, ending(solution))
        if whole.fit.converged and exists(whole.fit.map).all():
            return whole
    return solution


def fit_curve_model(model: pm.Model, start: dict[str, Any] | None = None) -> inference.Fit:
    """Linearize a `curve_model`, with its noise levels estimated by marginal likelihood."""
    start = dict(start or {})
    marginal = [name for name in ("noise_km_s",) if name in model.named_vars]
    if marginal:
        # With ample noise the first steps stay near the start; the fit then tightens by degrees.
        start["noise_km_s"] = 0.03 * np.median(model["observed_km_s"].get_value())
    return inference.linearize(model, start, marginal=marginal, tolerance=_TOLERANCE_SIGMA)


def _has_no_moho(layers: NDArray[np.float64], estimate: Any, priors: CurvePriors) -> bool:
    """Whether a Moho read from the velocities has no crust above it or no mantle below."""
    vs = layers[layers[:, 2] > 0, 2]
    return (
        "moho_km" in estimate.map
        and estimate.sd["moho_km"] == 0
        and not vs[0] < priors.moho_vs_km_s <= vs.max()
    )


def _left_out_notes(predicted: pd.DataFrame) -> list[str]:
    return [
        f"Left out {len(rows)} of the velocities of {wave.capitalize()} mode {mode}, at {rows['period_s'].min():g} "
        f"to {rows['period_s'].max():g} s: the fitted model has no such mode there. Check the mode's number, or "
        "start from a deeper model with a faster half-space."
        for (wave, mode), rows in predicted[~predicted["used"]].groupby(["wave", "mode"])
    ]


def _depth_notes(curves: pd.DataFrame, layers: NDArray[np.float64], spherical: bool) -> list[str]:
    wavelengths = np.nan_to_num(_phase_velocities(curves, layers, spherical)) * curves["period_s"].to_numpy()
    depth, longest = layers[:-1, 0].sum(), int(np.argmax(wavelengths))
    if depth >= _LEAST_DEPTH_IN_WAVELENGTHS * wavelengths[longest]:
        return []
    return [
        f"The model is too shallow for these periods: its layers end at {depth:.4g} km, and the wavelength at "
        f"{curves['period_s'].iloc[longest]:g} s is {wavelengths[longest]:.4g} km. Unless the Earth is uniform "
        f"below, the layers bend to make up for it. Extend the start to {wavelengths[longest] / 3:.3g} km or more, "
        "or leave out the longest periods."
    ]


def _misfit_notes(predicted: pd.DataFrame, errors: pd.DataFrame) -> list[str]:
    notes = []
    misfit = np.sqrt(((predicted["residual_km_s"] / predicted["total_sigma_km_s"]) ** 2).mean())
    relative = np.sqrt(((predicted["residual_km_s"] / predicted["velocity_km_s"]) ** 2).mean())
    if misfit > 1.3 + 2 / np.sqrt(len(predicted)):
        notes.append(
            f"The misfit is {misfit:.1f} sigmas rms, so the errors are too small. Let the priors allow extra "
            "noise, or free more of the model."
        )
    elif (
        relative > 0.05
        and (predicted["total_sigma_km_s"] > 2 * predicted["sigma_km_s"].fillna(0)).mean() > 0.5
    ):
        notes.append(
            f"The curves are fitted only to {relative:.0%}, and the extra noise takes up the rest. Check each "
            "curve's wave, kind and mode, and try another start."
        )
    strain = ((errors["bayes"] - errors["start"]) / errors["prior_sd"]).abs()
    if strain.max() > 4:
        notes.append(
            f"{errors['parameter'][strain.idxmax()]} lies {strain.max():.1f} prior sds from the start, so the "
            "priors strain against the data. Widen them, or start nearer."
        )
    return notes
