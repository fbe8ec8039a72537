"""Time and memory of a wave-train fit, and how the time grows with the number of records."""

import tempfile
import time
from pathlib import Path

import numpy as np
import obspy
from measure_tools import Figure, cold_caches, run_bayesatten

import bayesatten as ba
from bayesatten.surface import synthetic_seismogram, wavetrain

RECORD = Path(__file__).parents[1] / "tests" / "surface" / "reference" / "wavetrain" / "z_5450km.sac"


def start_model() -> ba.LayeredModel:
    rows = ba.io.read_model("two-layer-crust").to_array()
    return ba.LayeredModel.from_array(rows * [[1.1, 1, 0.97, 1], [0.92, 1, 1.03, 1], [1, 1, 0.97, 1]])


def command_figures(folder: Path) -> list[Figure]:
    trace = obspy.read(RECORD)[0]
    trace.data = trace.data + 0.02 * np.abs(trace.data).max() * np.random.default_rng(0).standard_normal(
        len(trace)
    )
    trace.write(str(folder / "record.sac"))
    start_model().to_frame().to_csv(folder / "start.csv", index=False)
    words = ["wavetrain", folder / "record.sac", "--start", folder / "start.csv", "--modes", 3]
    caches = cold_caches(folder / "caches")
    first = run_bayesatten(*words, "--out", folder / "fit", env=caches)
    sampled = run_bayesatten(*words, "--sample", "--out", folder / "sampled", env=caches)
    comparison = ba.Result.open(folder / "sampled").comparison
    layers = comparison[comparison.index.str.match("thickness|vs|moho")]
    quality = f"least ESS {layers.ess_bulk.min():.0f}, R-hat {layers.r_hat.max():.3f}"
    memory_gb = max(first.peak_memory_gb, sampled.peak_memory_gb)
    return [
        Figure(
            "wavetrain, three modes, with search, report and cold caches",
            f"{first.wall_s:.0f} s",
            "< 60 s",
            first.wall_s < 60,
        ),
        Figure(
            "the same with --sample", f"{sampled.wall_s:.0f} s ({quality})", "< 300 s", sampled.wall_s < 300
        ),
        Figure("peak memory of either", f"{memory_gb:.2f} GB", "< 2 GB", memory_gb < 2),
    ]


def growth_figure() -> Figure:
    crust, times_s = ba.io.read_model("two-layer-crust"), {}
    traces = [
        synthetic_seismogram(crust, 2000 + 20 * n, modes=2, noise=0.02, seed=n, station=f"S{n}")
        for n in range(16)
    ]
    for count in (1, 4, 16):  # the first warms up
        began = time.process_time()
        wavetrain(traces[:count], start_model(), modes=2, starts=4)
        times_s[count] = time.process_time() - began
    ratio = times_s[16] / times_s[4] / 4
    measured = f"{ratio:.2f} ({times_s[4]:.0f} s and {times_s[16]:.0f} s, with the jackknife)"
    return Figure("wavetrain, time a record: 16 records / 4 records", measured, "< 1.25", ratio < 1.25)


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        return [*command_figures(Path(folder)), growth_figure()]
