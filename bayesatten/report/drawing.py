"""Pieces that many figures use."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from bayesatten.report.style import LINEARIZED, label


def ellipse(
    ax: Axes, centre: ArrayLike, covariance: ArrayLike, probability: float = 0.95, **line: Any
) -> Line2D:
    """Draw the ellipse that holds `probability` of a two-dimensional Gaussian."""
    variances, directions = np.linalg.eigh(np.nan_to_num(np.asarray(covariance, float), posinf=0, neginf=0))
    radii = np.sqrt(-2 * math.log1p(-probability) * variances.clip(0))
    angle = np.linspace(0, 2 * np.pi, 121)
    x, y = (directions * radii) @ [np.cos(angle), np.sin(angle)] + np.asarray(centre, float)[:, None]
    return ax.plot(x, y, **(line if "c" in line else {"color": LINEARIZED, **line}))[0]


def unwrap_longitudes(longitudes: ArrayLike, centre: float) -> np.ndarray:
    """The same longitudes within 180 degrees of `centre`."""
    return (np.asarray(longitudes, float) - centre + 180) % 360 - 180 + centre


def map_axes(ax: Axes, latitudes: ArrayLike, longitudes: ArrayLike) -> np.ndarray:
    """Make `ax` a map, true to scale at its centre; return the longitudes, unbroken at the date line."""
    centre = math.degrees(np.angle(np.nansum(np.exp(1j * np.radians(np.asarray(longitudes, float))))))
    latitude = np.nanmean(np.asarray(latitudes, float))
    ax.set_aspect(1 / max(0.05, math.cos(math.radians(latitude))), adjustable="datalim")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{round((x + 180) % 360 - 180, 6):.8g}"))
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    return unwrap_longitudes(longitudes, centre)


def name_ticks(axis: Axis, names: Iterable[object], most: int = 40) -> None:
    """Name the positions 0, 1, ... of an axis, or every few of them if there are more than `most`."""
    texts = [label(name) for name in names]
    step = max(1, math.ceil(len(texts) / most))
    upright = axis.axis_name == "x" and sum(map(len, texts[::step])) > 40  # type: ignore[attr-defined]
    axis.set_ticks(range(0, len(texts), step), texts[::step], rotation=90 if upright else 0)


def period_axis(ax: Axes, title: str = "period (s)") -> None:
    """Make the x axis logarithmic, with plain numbers."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(title)
