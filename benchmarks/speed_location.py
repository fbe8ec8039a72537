"""Time and memory of `locate`: an event at a time beside plain PyMC, and jointly."""

import logging
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from measure_tools import Figure, run_bayesatten

from bayesatten.io.output import csv_text
from bayesatten.location import Arrivals, LocationPriors, hypocenter_model, locate, synthetic_catalogue
from bayesatten.location.geodesy import to_local
from bayesatten.location.synthetic import SyntheticCatalogue

EVENTS, STATIONS = 300, 20
# NonLinLoc 7.1's oct-tree search on the machine of the manual's figures. It is not run here.
NONLINLOC_CPU_S = 0.17


def cpu_s_an_event(made: SyntheticCatalogue, sample: bool) -> tuple[float, object]:
    priors = LocationPriors()
    locate(made.picks[: 2 * STATIONS], made.stations, made.layers, priors=priors, sample=sample)  # compiles
    start = time.process_time()
    result = locate(made.picks, made.stations, made.layers, priors=priors, sample=sample)
    return (time.process_time() - start) / len(made.truth), result


def plain_pymc_s(made: SyntheticCatalogue) -> tuple[float, float]:
    """Seconds for ``pm.find_MAP`` and for ``pm.sample`` on a new model, with PyTensor's caches warm."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for _, picks in made.picks[: 4 * STATIONS].merge(made.stations).groupby("event"):
        centre = picks["latitude"].mean(), picks["longitude"].mean()
        places = np.column_stack(
            [*to_local(picks["latitude"], picks["longitude"], centre), -picks["elevation_m"] / 1e3]
        )
        seconds = (picks["time"] - picks["time"].min()).dt.total_seconds()
        arrivals = Arrivals(places, seconds, picks["sigma_s"], picks["phase"])
        with hypocenter_model(arrivals, made.layers, LocationPriors(model_error_s=0.0)):
            marks = [time.process_time()]
            pm.find_MAP(progressbar=False)
            marks.append(time.process_time())
            pm.sample(500, tune=500, chains=4, cores=1, progressbar=False, random_seed=0)
            marks.append(time.process_time())
    return marks[1] - marks[0], marks[2] - marks[1]


def single_events() -> list[Figure]:
    made = synthetic_catalogue(EVENTS, STATIONS)
    linearized, _ = cpu_s_an_event(made, sample=False)
    sampled, result = cpu_s_an_event(made, sample=True)
    ess = result.comparison["ess_bulk"].to_numpy().reshape(-1, 4).min(1)
    with warnings.catch_warnings(action="ignore"):
        plain_map, plain_nuts = plain_pymc_s(made)
    return [
        Figure(
            f"locate, linearized with search and check, {EVENTS} events of 40 picks",
            f"{1000 * linearized:.1f} CPU ms an event; pm.find_MAP takes {plain_map / linearized:.0f} times "
            "as long",
            "20 ms",
            linearized <= 0.02,
        ),
        Figure(
            "locate, sampled",
            f"{sampled:.3f} CPU s an event, ESS 400 or more for {np.mean(ess >= 400):.1%} (median "
            f"{np.median(ess):.0f}); pm.sample takes {plain_nuts / sampled:.0f} times as long",
            "0.5 s",
            sampled <= 0.5 and np.median(ess) >= 400,
        ),
        Figure(
            "locate, sampled, against NonLinLoc's recorded time",
            f"{sampled / NONLINLOC_CPU_S:.2f} times",
            f"under {NONLINLOC_CPU_S} s",
            sampled < NONLINLOC_CPU_S,
        ),
    ]


def joint_usage(events: int) -> tuple[float, float]:
    """The seconds and the peak GB of the whole command, from reading the picks to writing the report."""
    made = synthetic_catalogue(events, STATIONS, term_sd_s=0.2)
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"{part}.csv") for part in ("picks", "stations", "layers")]
        for path, table in zip(paths, (made.picks, made.stations, made.layers.to_frame()), strict=True):
            path.write_text(csv_text(table))
        usage = run_bayesatten(
            "locate",
            paths[0],
            "--stations",
            paths[1],
            "--model",
            paths[2],
            "--out",
            Path(name, "out"),
            "--joint",
        )
    return usage.wall_s, usage.peak_memory_gb


def joint() -> list[Figure]:
    (small, _), (large, memory) = (joint_usage(n) for n in (EVENTS, 10 * EVENTS))
    return [
        Figure(f"locate --joint, {EVENTS} events, whole command", f"{small:.0f} s", "60 s", small < 60),
        Figure(
            f"locate --joint, {10 * EVENTS:,} events",
            f"{large / small:.1f} times as long, {memory:.2f} GB",
            "15 times, 2 GB",
            large <= 15 * small and memory < 2,
        ),
    ]


def run() -> list[Figure]:
    return [*single_events(), *joint()]
