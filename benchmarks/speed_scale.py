"""How ``bayesatten locate`` scales with workers and with events, and how fast ``--help`` is."""

import tempfile
from pathlib import Path

from measure_tools import Figure, Usage, run_bayesatten

from bayesatten.io.output import csv_text
from bayesatten.location import synthetic_catalogue

SAMPLED_EVENTS = 400


def locate(folder: Path, events: int, *options: object, one_core: bool = False) -> tuple[Usage, str]:
    """Run the whole command on a synthetic catalogue; return what it took, and its table."""
    made = synthetic_catalogue(events, model_error_s=0.05, outliers=0.02)
    tables = {"picks": made.picks, "stations": made.stations, "model": made.layers.to_frame().dropna(axis=1)}
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(csv_text(table))
    inputs = [folder / "picks.csv", "--stations", folder / "stations.csv", "--model", folder / "model.csv"]
    usage = run_bayesatten("locate", *inputs, "--out", folder / "out", *options, one_core=one_core)
    return usage, (folder / "out" / "locations.csv").read_text()


def workers(folder: Path) -> list[Figure]:
    locate(folder, 2, "--sample")  # fills the compile caches
    one, table = locate(folder, SAMPLED_EVENTS, "--sample", one_core=True)
    two, again = locate(folder, SAMPLED_EVENTS, "--sample", "--workers", 2)
    gain = one.wall_s / two.wall_s
    return [
        Figure(
            f"{SAMPLED_EVENTS} events sampled: two workers against one core",
            f"{gain:.2f} times as fast ({two.wall_s:.0f} s, {one.wall_s:.0f} s)",
            "at least 1.6",
            gain >= 1.6,
        ),
        Figure("their two tables", "identical" if table == again else "differ", "identical", table == again),
    ]


def catalogue_size(folder: Path) -> list[Figure]:
    small, large = locate(folder, 1_000)[0], locate(folder, 10_000)[0]
    growth = large.wall_s / small.wall_s / 10
    return [
        Figure(
            "time per event, 10,000 events against 1,000",
            f"{growth:.2f} times ({large.wall_s / 10:.1f} ms, {small.wall_s:.1f} ms)",
            "at most 1.5",
            growth <= 1.5,
        ),
        Figure(
            "memory for 10,000 events",
            f"{large.peak_memory_gb:.2f} GB",
            "under 2 GB",
            large.peak_memory_gb < 2,
        ),
    ]


def run() -> list[Figure]:
    help_s = min(run_bayesatten("--help").wall_s for _ in range(3))
    with tempfile.TemporaryDirectory() as scratch:
        scaling = [*workers(Path(scratch)), *catalogue_size(Path(scratch))]
    return [Figure("`bayesatten --help`", f"{help_s:.2f} s", "under 0.5 s", help_s < 0.5), *scaling]
