"""Accuracy of measured group velocities: against AFTAN and the truth, and with multipaths and noise."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from measure_tools import Figure, field_folder

import bayesatten as ba
from bayesatten.surface import dispersion, measure, synthetic_seismogram

REFERENCE = Path(__file__).parents[1] / "tests" / "surface" / "reference" / "wavetrain"
METHODS = {"filters": "basic", "phase-matched": "phase_matched"}
PERIODS = np.geomspace(15, 80, 16)


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def errors(curve: pd.DataFrame) -> pd.Series:
    return curve.velocity_km_s - dispersion(ba.io.read_model("two-layer-crust"), curve.period_s).group


def reference_figures(distance_km: int) -> list[Figure]:
    figures = []
    for delay_s in (0, 30, 45, 60, 100, 150):
        trace = obspy.read(REFERENCE / f"z_{distance_km}km.sac")[0]
        if delay_s:
            trace.data[delay_s:] += 0.5 * trace.data[:-delay_s].copy()
        plain, matched = (rms(errors(measure(trace, periods=PERIODS, method=m).table)) for m in METHODS)
        what = f"{distance_km} km" + (f", half-size copy {delay_s} s late" if delay_s else "")
        target, met = (
            ("phase-matched is less", matched < plain) if delay_s else ("< 0.02", max(plain, matched) < 0.02)
        )
        figures.append(
            Figure(
                f"{what}: rms error, filters / phase-matched",
                f"{plain:.3f} / {matched:.3f} km/s",
                target,
                met,
            )
        )
    return figures


def sigma_figures() -> list[Figure]:
    crust, figures = ba.io.read_model("two-layer-crust"), []
    traces = [synthetic_seismogram(crust, 1500, noise=0.12, seed=seed) for seed in range(50)]
    for method in METHODS:
        curves = pd.concat(measure(trace, periods=PERIODS, method=method).table for trace in traces)
        inside = np.mean(np.abs(errors(curves)) < 2 * curves.sigma_km_s)
        figures.append(
            Figure(
                f"{method}, 50 records with 12 % noise: errors within two sigmas", f"{inside:.0%}", "", None
            )
        )
    return figures


def field_figures(folder: Path) -> list[Figure]:
    figures = []
    for method, name in METHODS.items():
        aftan = pd.read_csv(folder / "correlation" / f"aftan_{name}.csv")
        stream = obspy.read(folder / "correlation" / "M14A_M17A.sac")
        curve = measure(stream, fold=True, method=method, periods=aftan.instantaneous_period_s).table
        apart = rms(
            curve.velocity_km_s - np.interp(curve.period_s, aftan.instantaneous_period_s, aftan.group_km_s)
        )
        span = f"{curve.period_s.min():.1f} to {curve.period_s.max():.1f} s"
        figures.append(
            Figure(f"{method} against AFTAN, {span}", f"{apart:.4f} km/s rms", "< 0.03", apart < 0.03)
        )
        stream = obspy.read(folder / "tucson" / "IU.TUC.BHZ.sac")
        curve = measure(stream, method=method, periods=np.geomspace(13, 100, 20)).table
        rough = rms(np.diff(curve.velocity_km_s, 2)) / 2
        measured = f"{len(curve)} of 20 periods, {rough:.3f} km/s rms from their neighbours' mean"
        figures.append(
            Figure(
                f"{method} at Tucson, 13 to 100 s",
                measured,
                "a smooth curve",
                len(curve) == 20 and rough < 0.03,
            )
        )
    return figures


def run() -> list[Figure]:
    folder = field_folder()
    return [
        *(field_figures(folder) if folder else []),
        *reference_figures(2000),
        *reference_figures(5450),
        *sigma_figures(),
    ]
