"""Wave-train fits from 20 seeded starts, on records made by wavenumber integration; and on a real one."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from measure_tools import Figure, field_folder

import bayesatten as ba
from bayesatten.surface import dispersion, measure, wavetrain

REFERENCE = Path(__file__).parents[1] / "tests" / "surface" / "reference" / "wavetrain"
DISTANCES_KM = (2000, 5450)
TRUTH = np.array([20, 20, 3.45, 3.8, 4.65, 40])  # thicknesses, vs, and the Moho
RUNS = 20


def trial(seed: int, distances_km: tuple[int, ...], **options) -> ba.Result:
    """Each run has its own start and its own noise, of 2 % of the peak."""
    rng = np.random.default_rng(seed)
    start = ba.io.read_model("two-layer-crust").to_array()
    start[:, 0] *= 1 + rng.uniform(-0.1, 0.1, 3)
    start[:, 2] *= 1 + rng.uniform(-0.03, 0.03, 3)
    traces = [obspy.read(REFERENCE / f"z_{distance}km.sac")[0] for distance in distances_km]
    for trace, distance in zip(traces, distances_km, strict=True):
        noise = np.random.default_rng([seed, distance]).standard_normal(trace.stats.npts)
        trace.data = trace.data + 0.02 * np.abs(trace.data).max() * noise
    return wavetrain(traces, start, seed=seed, **options)


def scores(result: ba.Result) -> dict[str, float]:
    found = result.tables["parameters"]
    error = np.abs(found.value.to_numpy() - TRUTH)
    near, covered = error[5] < 2 and error[2:5].max() < 0.12, (error < 3 * found.sigma).all()
    claims = result.converged and result.tables["checks"].passed.all()
    return {
        "near": near,
        "good": near and covered,
        "claims": claims,
        "deceives": claims and not near,
        "moho_error": error[5],
        "moho_sigma": found.sigma.iloc[5],
        "squared_score": np.mean((error / found.sigma) ** 2),
    }


def start_figures(form: str, distance_km: int) -> list[Figure]:
    # The paper's form is ten times dearer, so it gets a shorter search.
    options = {"form": form} | ({"starts": 3} if form == "paper" else {})
    runs = pd.DataFrame(scores(trial(seed, (distance_km,), **options)) for seed in range(RUNS))
    what, is_default = f"{form} form, {distance_km} km", form == "exact"
    errors = (
        f"{np.sqrt((runs.moho_error**2).mean()):.2f} km rms; median sigma {runs.moho_sigma.median():.3f} km"
    )
    return [
        Figure(f"{what}: Moho within 2 km and vs within 0.12 km/s", f"{runs.near.sum()} of {RUNS}", "", None),
        Figure(
            f"{what}: that, and the truth within 3 sigma",
            f"{runs.good.sum()} of {RUNS}",
            ">= 18" if is_default else "",
            runs.good.sum() >= 18 if is_default else None,
        ),
        Figure(f"{what}: runs that pass every check", f"{runs.claims.sum()} of {RUNS}", "", None),
        Figure(f"{what}: of those, far off", f"{runs.deceives.sum()}", "0", not runs.deceives.any()),
        Figure(f"{what}: error of the Moho", errors, "", None),
        Figure(f"{what}: error / sigma, rms", f"{np.sqrt(runs.squared_score.mean()):.3g}", "", None),
    ]


def joint_figure() -> Figure:
    near, far, both = (
        trial(0, distances).tables["parameters"].sigma for distances in ((2000,), (5450,), DISTANCES_KM)
    )
    ratio = both / np.minimum(near, far)
    measured = (
        f"{ratio.min():.2f} to {ratio.max():.2f}; Moho {near.iloc[5]:.3f}, {far.iloc[5]:.3f}, together "
        f"{both.iloc[5]:.3f} km"
    )
    return Figure("both records' sigmas / the better one's", measured, "< 1", ratio.max() < 1)


def tucson_figures(folder: Path) -> list[Figure]:
    stream = obspy.read(folder / "tucson" / "IU.TUC.BHZ.sac")
    result = wavetrain(stream, ba.io.read_model("two-layer-crust"))
    model, record = result.table, result.tables["records"].iloc[0]
    crust = (
        f"Moho {model.top_km.iloc[-1]:.0f} ± {model.sigma_top_km.iloc[-1]:.0f} km; vs "
        f"{model.vs_km_s.round(2).tolist()}"
    )
    figures = [Figure("Tucson: the model", crust, "a plausible crust", 25 < model.top_km.iloc[-1] < 50)]
    for what, longest_s in (("the fitted band", 1 / record.low_hz), ("beyond it", 100)):
        curve = measure(stream, periods=np.geomspace(13, longest_s, 16)).table
        misfit = np.abs(dispersion(model, curve.period_s).group - curve.velocity_km_s)
        measured = f"{np.sqrt((misfit**2).mean()):.3f} km/s rms, at most {misfit.max():.3f}"
        target = ("< 0.1", misfit.max() < 0.1) if longest_s < 100 else ("", None)
        figures.append(
            Figure(f"Tucson: group velocities, 13 to {longest_s:.0f} s ({what})", measured, *target)
        )
    return figures


def run() -> list[Figure]:
    figures = [
        figure for form in ("exact", "paper") for km in DISTANCES_KM for figure in start_figures(form, km)
    ]
    folder = field_folder()
    return [*figures, joint_figure(), *(tucson_figures(folder) if folder else [])]
