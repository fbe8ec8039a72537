"""The dispersion kernel beside disba, on one thread, with the model changed between calls."""

from functools import partial

import disba
import numpy as np
from measure_tools import Figure, best_time_s

import bayesatten as ba

CALLS = 40
SOIL = np.array(
    [[0.002, 0.35, 0.15, 1.7], [0.006, 0.6, 0.22, 1.8], [0.015, 1.5, 0.35, 1.9], [0, 2, 0.8, 2.2]]
)


def ours(rows, periods, wave, mode):
    return ba.surface.dispersion(rows, periods, wave, mode, partials=True).group


def theirs(rows, periods, wave, mode):
    # disba's default search step of 0.005 km/s, which suits the crust, skips roots in soil.
    step = 0.005 if rows[0, 2] > 1 else 0.0005
    return disba.GroupDispersion(*rows.T.copy(), dc=step)(periods, mode, wave).velocity


def time_ms(solve, rows, periods, wave="rayleigh", mode=0):
    rng = np.random.default_rng(0)
    models = [rows * (1 + 0.002 * rng.normal(size=(len(rows), 1))) for _ in range(CALLS)]
    call = partial(solve, periods=periods, wave=wave, mode=mode)
    call(rows)
    return 1e3 * best_time_s(lambda: [call(model) for model in models], repeats=7) / CALLS


def resampled(model, layers):
    """The model as so many layers of one thickness."""
    thickness = model.top_km[-1] / (layers - 1)
    rows = model.to_array()[np.searchsorted(model.top_km, (np.arange(layers) + 0.5) * thickness) - 1]
    rows[:, 0] = thickness
    return rows


def run() -> list[Figure]:
    alaska = ba.io.read_model("alaska")
    crustal, short = np.geomspace(10, 100, 30), np.geomspace(2, 15, 30)
    cases = {
        "Jin's Table 5, Rayleigh": (alaska.to_array(), crustal, "rayleigh", 0),
        "Jin's Table 5, Love": (alaska.to_array(), crustal, "love", 0),
        "Jin's Table 5, Rayleigh mode 1, 2-15 s": (alaska.to_array(), short, "rayleigh", 1),
        "Jin's Table 5, Rayleigh mode 2, 2-15 s": (alaska.to_array(), short, "rayleigh", 2),
        "Jin's Table 7 (water), Rayleigh": (
            ba.io.read_model("aleutian-basin").to_array(),
            crustal,
            "rayleigh",
            0,
        ),
        "soil, Rayleigh, 5-100 Hz": (SOIL, np.geomspace(0.01, 0.2, 30), "rayleigh", 0),
    }
    figures = []
    for name, case in cases.items():
        own, peer = time_ms(ours, *case), time_ms(theirs, *case)
        what = f"30 group velocities with their Jacobian, over disba's without: {name}"
        goal = ("at most 1, toward 0.25", own <= peer) if not figures else ()
        figures.append(Figure(what, f"{own / peer:.2f} ({own:.2f} ms, {peer:.2f} ms)", *goal))
    each = {
        layers: 1e3 * time_ms(ours, resampled(alaska, layers), crustal) / layers
        for layers in (12, 25, 50, 100, 200)
    }
    figures.append(
        Figure(
            f"the same, time a layer with {', '.join(map(str, each))} layers",
            ", ".join(f"{value:.0f}" for value in each.values()) + " µs",
            "linear: at 200 within 1.25 times that at 25",
            each[200] <= 1.25 * each[25],
        )
    )
    return figures
