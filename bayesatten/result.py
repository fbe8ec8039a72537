"""The result of every inversion: its tables, data, priors and answers, as one ArviZ DataTree."""

from __future__ import annotations

import dataclasses
import json
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import pandas as pd
import xarray as xr

from bayesatten import __version__
from bayesatten.errors import InputError
from bayesatten.io.netcdf import dataset_to_table, netcdf_bytes, read_netcdf, table_to_dataset
from bayesatten.io.output import csv_text, refuse_overwrite, write_files
from bayesatten.io.text import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1

_OWN_GROUPS = ("tables", "arrays", "linearized", "comparison")
_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "obspy", "numpy", "scipy", "numba")


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayesatten": __version__, "python": platform.python_version(), **found}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _meanings(priors: Any, prefix: str = "") -> dict[str, str]:
    meanings = {}
    for field in dataclasses.fields(priors) if dataclasses.is_dataclass(priors) else ():
        meanings[prefix + field.name] = field.metadata.get("doc", "")
        meanings |= _meanings(getattr(priors, field.name), f"{prefix}{field.name}.")
    return meanings


class Result:
    """What an inversion found, with all that its report is drawn from.

    Get one from a problem's one-call function, or from `Result.open`.

    Attributes
    ----------
    tree : xarray.DataTree
        The content of ``result.nc``. The groups of a posterior are at its top level, where ArviZ looks.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self.tree = tree

    @classmethod
    def build(
        cls,
        kind: str,
        *,
        tables: Mapping[str, pd.DataFrame],
        arrays: Mapping[str, xr.Dataset] | None = None,
        priors: Any = None,
        settings: Mapping[str, Any] | None = None,
        seed: int = 0,
        notes: Sequence[str] = (),
        fit: Any = None,
        posterior: xr.DataTree | None = None,
        comparison: pd.DataFrame | None = None,
        check: Any = None,
        converged: bool | None = None,
    ) -> Result:
        """Gather a result. The first of `tables` is the main one; `converged` serves where `fit` is None."""
        groups: dict[str, xr.Dataset] = {}
        if posterior is not None:
            groups |= {node.path: node.to_dataset(inherit=False) for node in posterior.subtree}
        groups |= {f"/tables/{name}": table_to_dataset(table) for name, table in tables.items()}
        groups |= {f"/arrays/{name}": dataset for name, dataset in (arrays or {}).items()}
        if fit is not None:
            for node in fit.to_datatree().subtree:
                groups[f"/linearized{node.path}".rstrip("/")] = node.to_dataset(inherit=False)
            converged = fit.converged if converged is None else converged
        if comparison is not None:
            stored = table_to_dataset(comparison.rename_axis("parameter").reset_index())
            groups["/comparison"] = stored.assign_attrs(attrs=_json(comparison.attrs))
        groups["/"] = groups.get("/", xr.Dataset()).assign_attrs(
            format_version=FORMAT_VERSION,
            kind=kind,
            table_names=_json(list(tables)),
            priors=_json(priors or {}),
            prior_meanings=_json(_meanings(priors)),
            settings=_json(settings or {}),
            seed=_json(seed),
            notes=_json(list(dict.fromkeys(notes))),
            check=_json(check),
            converged=_json(converged),
            versions=_json(_versions()),
        )
        return cls(xr.DataTree.from_dict(groups))

    @classmethod
    def open(cls, path: PathLike) -> Result:
        """Read a ``result.nc``, or the one in a folder."""
        file = Path(path, "result.nc") if os.path.isdir(path) else Path(path)  # noqa: PTH112
        result = cls(read_netcdf(file))
        attrs = result.tree.attrs
        if not str(attrs.get("format_version")).isdigit():
            raise InputError(f"{file}: is netCDF, but not a result of bayesatten")
        if int(attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{file}: has format {attrs['format_version']}, newer than this release reads "
                f"({FORMAT_VERSION}); upgrade bayesatten"
            )
        try:
            for part in ("kind", "table", "comparison", "priors", "settings", "notes", "seed", "check"):
                getattr(result, part)
        except (KeyError, ValueError, TypeError, StopIteration) as error:
            raise InputError(f"{file}: is damaged: its {part} cannot be read ({error})") from None
        return result

    def _stored(self, name: str) -> Any:
        return json.loads(self.tree.attrs[name])

    @property
    def kind(self) -> str:
        """The problem that was solved."""
        return str(self.tree.attrs["kind"])

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table, by the name of its CSV file."""
        names = self._stored("table_names")
        return {name: dataset_to_table(self.tree["tables"].children[name].to_dataset()) for name in names}

    @property
    def table(self) -> pd.DataFrame:
        """The main table."""
        return next(iter(self.tables.values()))

    @cached_property
    def arrays(self) -> dict[str, xr.Dataset]:
        """The data and the predictions that the figures show."""
        group = self.tree.children.get("arrays")
        return {} if group is None else {name: node.to_dataset() for name, node in group.children.items()}

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The table of `compare`, if the posterior was sampled."""
        if "comparison" not in self.tree.children:
            return None
        stored = self.tree.children["comparison"].to_dataset()
        table = dataset_to_table(stored).set_index("parameter")
        table.attrs = json.loads(stored.attrs["attrs"])
        return table

    @property
    def posterior(self) -> xr.DataTree | None:
        """The draws, as ArviZ takes them, if the posterior was sampled."""
        if "posterior" not in self.tree.children:
            return None
        return self.tree.drop_nodes(_OWN_GROUPS, errors="ignore")

    @property
    def linearized(self) -> xr.DataTree | None:
        """The linearized answer, with the groups ``map``, ``sd``, ``matrices`` and ``history``."""
        return self.tree.children.get("linearized")

    @property
    def converged(self) -> bool:
        """False if any iteration behind this result failed to converge."""
        return self._stored("converged") not in (False, 0)

    @property
    def check(self) -> dict[str, Any] | None:
        """The importance check of the linearized errors: ``pareto_k``, ``doubtful`` and ``message``."""
        return self._stored("check")

    @property
    def priors(self) -> dict[str, Any]:
        """The priors, under the keys of a priors file."""
        return self._stored("priors")

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the run."""
        return self._stored("settings")

    @property
    def seed(self) -> int:
        """The seed of every random draw."""
        return self._stored("seed")

    @property
    def notes(self) -> list[str]:
        """Warnings that the reader of this result should see."""
        return self._stored("notes")

    def with_notes(self, notes: Iterable[str]) -> Result:
        """A copy with more notes."""
        tree = self.tree.copy()
        tree.attrs["notes"] = _json(list(dict.fromkeys([*notes, *self.notes])))
        return Result(tree)

    def figures(self) -> dict[str, Figure]:
        """Every figure of the report, by name, as Matplotlib figures."""
        from bayesatten.report.page import draw, plots

        return {name: draw(plot) for name, plot in plots(self).items()}

    def figure(self, name: str) -> Figure:
        """One figure of the report, as a Matplotlib figure."""
        from bayesatten.report.page import draw, plots

        available = plots(self)
        if name not in available:
            raise InputError(f"this result has no figure {name!r}; it has {', '.join(available)}")
        return draw(available[name])

    def save(
        self, folder: PathLike, files: Mapping[str, str | bytes] | None = None, inputs: Sequence[Path] = ()
    ) -> list[Path]:
        """Write ``result.nc``, each table as CSV, any other `files` and ``report.html``; return their paths.

        All are written or none. What an earlier run of the same kind wrote there and this one does not is
        removed. None of `inputs` is ever replaced or removed.
        """
        from bayesatten.report.page import render

        folder = Path(folder)
        contents: dict[str, str | bytes] = {f"{n}.csv": csv_text(table) for n, table in self.tables.items()}
        if self.comparison is not None:
            contents["comparison.csv"] = csv_text(self.comparison.reset_index())
        contents |= files or {}
        if unsafe := [name for name in contents if Path(name).name != name]:
            raise InputError(f"{unsafe[0]!r} is not a plain file name")
        refuse_overwrite([folder / name for name in (*contents, "result.nc", "report.html")], inputs)
        tree = self.tree.copy()
        tree.attrs["files"] = _json(list(contents))
        protected = {path.resolve() for path in inputs}
        stale = [folder / name for name in _earlier_files(folder, self.kind) if name not in contents]
        stale = [folder / "report.html", *(path for path in stale if path.resolve() not in protected)]
        contents = {"result.nc": netcdf_bytes(tree), **contents}
        try:
            contents["report.html"] = render(self)
        finally:  # a report that cannot be drawn must not cost the numbers
            write_files({folder / name: content for name, content in contents.items()}, remove=stale)
        return [folder / name for name in contents]

    def __repr__(self) -> str:
        state = ("" if self.converged else ", NOT CONVERGED") + (
            "" if self.comparison is None else ", sampled"
        )
        return f"<Result of {self.kind}{state}>\n{self.table}"

    def _repr_html_(self) -> str:
        from bayesatten.report.page import render_summary

        return render_summary(self)


def _earlier_files(folder: Path, kind: str) -> list[str]:
    """The files that belong to the result.nc now in `folder`, and would mislead beside a new one."""
    with suppress(OSError, KeyError, ValueError, RuntimeError), h5py.File(folder / "result.nc") as file:
        names = [name for name in json.loads(file.attrs["files"]) if Path(name).name == name != ".."]
        return [name for name in names if file.attrs["kind"] == kind or name == "comparison.csv"]
    return []
