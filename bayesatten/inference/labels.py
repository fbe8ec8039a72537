"""Names for the single elements of a model's variables, such as ``tstar[GR.GRA1..BHZ]``."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def element_labels(name: str, axes: Sequence[Iterable[object]]) -> list[str]:
    """Label each element of a variable, in C order, from the coordinates of its axes."""
    if not axes:
        return [name]
    texts = [[f"{c:.6g}" if isinstance(c, float | np.floating) else str(c) for c in axis] for axis in axes]
    return [f"{name}[{', '.join(index)}]" for index in itertools.product(*texts)]


def flatten(
    dataset: xr.Dataset | xr.DataTree | xr.DataArray, names: Iterable[str] | None = None
) -> pd.DataFrame:
    """Lay variables out with a column for each element and a row for each draw, chain after chain.

    Parameters
    ----------
    dataset : xarray.Dataset
        Posterior draws or, without ``chain`` and ``draw``, single values, which give one row.
    names : iterable of str, optional
        The variables to take. By default, all.
    """
    labels, columns = [], []
    for name in map(str, dataset.data_vars if names is None else names):
        values: Any = dataset[name]
        axes = [dim for dim in values.dims if dim not in ("chain", "draw")]
        own = element_labels(name, [values[dim].to_numpy() for dim in axes])
        if own:
            labels += own
            columns.append(values.transpose(..., *axes).to_numpy().reshape(-1, len(own)))
    return pd.DataFrame(np.hstack(columns) if columns else None, columns=labels)
