"""Tables as xarray Datasets, and a tree of Datasets as a netCDF file."""

import datetime
import json
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesatten.errors import InputError
from bayesatten.io.text import PathLike


def _storable_text(text: str) -> str:
    return text.replace("\x00", "").encode(errors="replace").decode()


def _column_values(values: pd.Series) -> np.ndarray:
    present = values.dropna() if values.dtype == object else values[:0]
    if len(present) and all(hasattr(value, "ns") for value in present):  # ObsPy's UTCDateTime
        values = pd.Series([pd.Timestamp(value.ns) if hasattr(value, "ns") else pd.NaT for value in values])
    elif len(present) and all(isinstance(value, datetime.datetime) for value in present):
        values = pd.to_datetime(values, utc=True)
    if pd.api.types.is_datetime64_any_dtype(values):
        return pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy("datetime64[ns]")
    kind = pd.api.types.infer_dtype(values)
    if kind in ("boolean", "integer") and values.notna().all():
        return values.to_numpy(bool if kind == "boolean" else np.int64)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return values.to_numpy(float, na_value=np.nan)
    texts = [
        "" if absent else _storable_text(str(v)) for v, absent in zip(values, values.isna(), strict=True)
    ]
    return np.array(texts, dtype=object if texts else str)


def table_to_dataset(table: pd.DataFrame) -> xr.Dataset:
    """A variable for each column. A name that netCDF cannot hold is kept in the attribute ``columns``."""
    columns, variables = {}, {}
    for position, name in enumerate(map(str, table.columns)):
        key = name if name.isidentifier() and name != "row" else f"column-{position}"
        columns[key] = name
        variables[key] = ("row", _column_values(table.iloc[:, position]))
    return xr.Dataset(variables, attrs={"columns": json.dumps(columns)})


def dataset_to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo `table_to_dataset`."""
    columns = {}
    for key, name in json.loads(dataset.attrs["columns"]).items():
        values = dataset[key].to_numpy()
        column = pd.Series(values, dtype=str if values.dtype.kind in "OUT" else None, copy=True)
        columns[name] = column.dt.tz_localize("UTC") if values.dtype.kind == "M" else column
    return pd.DataFrame(columns)


def _storable_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    def storable(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return int(value)
        if isinstance(value, str):
            return _storable_text(value)
        numbers = value if isinstance(value, list | tuple | np.ndarray) and len(value) else [value]
        if all(isinstance(number, int | float | np.number) for number in numbers):
            return value
        return json.dumps(value, default=str)

    return {str(name): storable(value) for name, value in attrs.items() if value is not None}


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """The tree as a netCDF-4 file, with checksums on its numbers so that damage is noticed."""
    groups = {}
    for node in tree.subtree:
        dataset = node.to_dataset(inherit=False).copy()
        dataset.attrs = _storable_attrs(dataset.attrs)
        for variable in dataset.variables.values():
            variable.attrs = _storable_attrs(variable.attrs)
            numeric = variable.dtype.kind in "fiu" and variable.size > 1
            variable.encoding = {"fletcher32": True} if numeric else {}
        groups[node.path] = dataset
    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def read_netcdf(path: PathLike) -> xr.DataTree:
    """The whole tree, in memory, with the file closed."""
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on names that are too long)
        raise InputError(f"{path}: no such file")
    try:
        with warnings.catch_warnings(action="ignore"), xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:  # HDF5 reports damage under many types
        raise InputError(f"{path}: is damaged, or is not a result.nc of bayesatten ({error})") from None
