"""Draw the README's picture: ``python docs/picture.py``."""

from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib import rc_context
from matplotlib.figure import Figure

import bayesatten as ba
from bayesatten.report import style
from bayesatten.report.drawing import ellipse

ANGLE = np.radians(np.arange(0, 360, 60))
STATIONS = np.array([[*(20 * np.sin(ANGLE)), 1], [*(20 * np.cos(ANGLE)), -2], np.zeros(7)]).T
EVENTS = {"Inside the network": [3, 2, 12], "Outside it": [48, 20, 12]}


def main() -> None:
    with pm.Model() as model:
        place = [pm.Normal("east", 0, 100), pm.Normal("north", 0, 100), pm.Uniform("depth", 0, 40)]
        distance = pm.math.sqrt(((pm.math.stack(place) - STATIONS) ** 2).sum(axis=1))
        pm.Normal(
            "t", pm.Normal("origin", 0, 30) + distance / 6, 0.05, observed=pm.Data("picks", np.zeros(7))
        )
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for ax, (name, truth) in zip(figure.subplots(1, 2), EVENTS.items(), strict=True):
        picks = np.linalg.norm(STATIONS - truth, axis=1) / 6 + np.random.default_rng(2).normal(0, 0.05, 7)
        fit = ba.linearize(model, data={"picks": picks})
        posterior = ba.sample(model, fit, random_seed=1, target_accept=0.99, progressbar=False)
        draws = [posterior["posterior"][axis].to_numpy().ravel() for axis in ("east", "depth")]
        ax.plot(*draws, ".", color=style.SAMPLED, ms=2.5, mew=0, label="posterior")
        ellipse(
            ax,
            [fit.map["east"], fit.map["depth"]],
            fit.covariance_of("east", "depth"),
            label="linearized, 95 %",
        )
        verdict = ba.compare(fit, posterior).loc["depth", "verdict"]
        ax.set(title=f"{name}. Verdict on depth: {verdict}", xlabel="east (km)", ylabel="depth (km)")
        ax.invert_yaxis()
    figure.axes[1].legend(markerscale=4)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    with rc_context(style.RC):
        main()
