"""The options that commands share."""

from pathlib import Path
from typing import Annotated

import typer

OUT = Path("out")

Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables, result.nc and report.html.")]
Sample = Annotated[
    bool,
    typer.Option("--sample", help="Also sample the posterior, and test the linearized errors against it."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="Seed of every random draw.")]
Priors = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Priors in place of the defaults.")]
Workers = Annotated[int, typer.Option(metavar="N", min=1, help="Number of local processes.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to work on, as tcp://HOST:8786.")
]
Band = Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI", help="Frequency band in Hz.")]
Periods = Annotated[list[float] | None, typer.Option(metavar="T...", help="Periods in s.")]
