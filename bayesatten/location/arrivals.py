"""One event's arrival times in Cartesian coordinates, and the layers that they travelled through."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesatten.errors import InputError
from bayesatten.layered import LayeredModel
from bayesatten.location.misfit import Misfit
from bayesatten.location.priors import LocationPriors, squared_scale
from bayesatten.location.rays import first_arrivals, refraction_table

PHASES = ("P", "S")
POISSON_VP_VS = float(np.sqrt(3))


@dataclass(frozen=True, eq=False, init=False)
class Arrivals:
    """The picks of one event, in Cartesian coordinates.

    Parameters
    ----------
    stations_km : (pick, 3)
        East, north and depth of each pick's station. Depth is negative above the top of the model.
    time_s : (pick,)
        Arrival times, from any zero.
    sigma_s : float or (pick,)
        Their standard errors.
    phase : {"P", "S"} or (pick,)
        Which first arrival each is; 0 and 1 may stand for P and S.
    """

    stations_km: np.ndarray
    time_s: np.ndarray
    sigma_s: np.ndarray
    phase: np.ndarray

    def __init__(
        self, stations_km: ArrayLike, time_s: ArrayLike, sigma_s: ArrayLike, phase: ArrayLike = "P"
    ) -> None:
        stations = _points(stations_km, "stations_km")
        values = {"stations_km": stations}
        for name, given in (("time_s", time_s), ("sigma_s", sigma_s), ("phase", phase_numbers(phase))):
            if np.shape(given) not in ((), (len(stations),)):
                raise InputError(f"{name} has the shape {np.shape(given)}, for {len(stations)} stations")
            values[name] = np.full(len(stations), given, dtype=np.int64 if name == "phase" else float)
        if not (np.isfinite(values["time_s"] + values["sigma_s"]).all() and (values["sigma_s"] > 0).all()):
            raise InputError("arrival times must be finite, and their sigmas positive")
        for name, value in values.items():
            object.__setattr__(self, name, value)


class Medium(NamedTuple):
    """Layers as the ray tracer takes them: tops (layer,), velocities (2, layer) and tabulated head waves."""

    tops: np.ndarray
    velocity: np.ndarray
    table: np.ndarray


def as_layers(layers: LayeredModel | float) -> LayeredModel:
    """Return the model, or for a number a half-space with that vp in km/s and vp/vs = sqrt(3)."""
    if isinstance(layers, int | float | np.number):
        if not 0 < layers < 20:
            raise InputError(f"the P velocity must be from 0 to 20 km/s, not {layers:g}")
        return LayeredModel([0.0], [layers], [layers / POISSON_VP_VS])
    return LayeredModel.from_array(layers)


def medium_of(layers: LayeredModel | float) -> Medium:
    """Prepare layers for ray tracing."""
    layers = as_layers(layers)
    kept = np.append(layers.thickness_km[:-1] > 0, True)
    velocity = np.array([layers.vp_km_s, layers.vs_km_s])
    if layers.has_water:  # no S ray enters the water, but one to a sensor just above the floor must end
        velocity[1, 0] = velocity[1, 1]
    tops, velocity = layers.top_km[kept], np.ascontiguousarray(velocity[:, kept])
    return Medium(tops, velocity, refraction_table(tops, velocity))


def phase_numbers(phase: ArrayLike) -> np.ndarray:
    """Return 0 for P and 1 for S."""
    given = np.asarray(phase)
    p, s = (0, 1) if given.dtype.kind in "iu" else PHASES
    if not ((given == p) | (given == s)).all():
        raise InputError(f"phases must be 'P' or 'S', not {given[(given != p) & (given != s)][0]!r}")
    return np.asarray(given == s, dtype=np.int64)


def travel_times(
    layers: LayeredModel | float, source_km: ArrayLike, stations_km: ArrayLike, phase: ArrayLike = "P"
) -> np.ndarray:
    """Return the times of first arrivals, direct or refracted, in seconds.

    Parameters
    ----------
    layers : LayeredModel or float
        Flat layers, or the P velocity of a half-space in km/s (S is then slower by sqrt(3)).
    source_km : (3,) or (ray, 3)
        East, north and depth.
    stations_km : (ray, 3)
        East, north and depth, which is negative above the top of the model.
    phase : {"P", "S"} or (ray,)
    """
    medium = medium_of(layers)
    ends = np.broadcast_arrays(_points(source_km, "source_km"), _points(stations_km, "stations_km"))
    phases = np.full(len(ends[0]), phase_numbers(phase))
    return first_arrivals(ends[0].copy(), ends[1].copy(), phases, medium.tops, medium.velocity)[0]


def default_prior_mean(arrivals: Arrivals, priors: LocationPriors) -> np.ndarray:
    """Return origin time, east, north and depth: a little before the first pick, under its station."""
    first = int(np.argmin(arrivals.time_s))
    east, north, _ = arrivals.stations_km[first]
    return np.array([arrivals.time_s[first] - priors.origin_lead_s, east, north, priors.depth_km])


def misfit_of(arrivals: Arrivals, medium: Medium, priors: LocationPriors, prior_mean: np.ndarray) -> Misfit:
    """Return the compiled twin of `hypocenter_model`. A model error that is not set counts as typical."""
    model_error = priors.typical_model_error_s if priors.model_error_s is None else priors.model_error_s
    sd = (
        priors.origin_time_sd_s,
        priors.epicentre_sd_km,
        priors.epicentre_sd_km,
        priors.depth_sd_km or np.inf,
    )
    return Misfit(
        arrivals.time_s,
        squared_scale(arrivals.sigma_s, model_error, priors),
        arrivals.stations_km,
        arrivals.phase,
        *medium,
        nu=float(priors.student_nu) if priors.errors == "student" else 0.0,
        lower=np.array([-np.inf, -np.inf, -np.inf, priors.depth_range_km[0]]),
        upper=np.array([np.inf, np.inf, np.inf, priors.depth_range_km[1]]),
        prior_mean=np.array(prior_mean, dtype=float),
        prior_precision=np.array(sd, dtype=float) ** -2,
    )


def _points(values: ArrayLike, name: str) -> np.ndarray:
    points = np.array(values, dtype=float, ndmin=2, order="C")
    if points.ndim != 2 or points.shape[1] != 3 or not points.size or not np.isfinite(points).all():
        raise InputError(f"{name} must be rows of three finite numbers (east, north, depth)")
    return points
