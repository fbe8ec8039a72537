"""A stack of flat, uniform layers over a half-space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesatten.errors import InputError
from bayesatten.limits import MAX_LAYERS, check_limit

COLUMNS = ("thickness_km", "vp_km_s", "vs_km_s", "density_g_cm3")
PARAMETERS = ("thickness", "vp", "vs", "density")
# At or below this vp / vs the bulk modulus is not positive.
LEAST_VP_VS = float(np.sqrt(4 / 3))


@dataclass(frozen=True, eq=False, init=False)
class LayeredModel:
    """Flat, uniform layers, from the top down. The last is the half-space.

    Parameters
    ----------
    thickness_km
        One value a layer. The half-space's may be left out, and is stored as 0 whatever is given.
    vp_km_s, vs_km_s
        P and S velocities. A `vs_km_s` of 0 in the first layer makes it water.
    density_g_cm3
        Needed for surface waves, but not for travel times. Stored as NaN if left out.

    Raises
    ------
    InputError
        If the model is impossible. The message names the layer, counting from 0 at the top.

    Examples
    --------
    >>> crust = LayeredModel([20, 20], [5.8, 6.5, 8.0], [3.45, 3.8, 4.65], [2.72, 2.92, 3.32])
    >>> crust.top_km
    array([ 0., 20., 40.])
    """

    thickness_km: NDArray[np.float64]
    vp_km_s: NDArray[np.float64]
    vs_km_s: NDArray[np.float64]
    density_g_cm3: NDArray[np.float64]

    def __init__(
        self,
        thickness_km: ArrayLike,
        vp_km_s: ArrayLike,
        vs_km_s: ArrayLike,
        density_g_cm3: ArrayLike | None = None,
    ) -> None:
        vp = _as_floats(vp_km_s).ravel()
        thickness = _as_floats(thickness_km).ravel()
        if len(thickness) == len(vp) - 1:
            thickness = np.append(thickness, 0.0)
        density = np.full(len(vp), np.nan) if density_g_cm3 is None else _as_floats(density_g_cm3).ravel()
        columns = (thickness, vp, _as_floats(vs_km_s).ravel(), density)
        if len({len(column) for column in columns}) > 1:
            sizes = ", ".join(f"{len(c)} of {name}" for name, c in zip(COLUMNS, columns, strict=True))
            raise InputError(f"a layered model needs one value a layer in each column, not {sizes}")
        check_layers(np.column_stack(columns), needs_density=not np.isnan(density).all())
        thickness[-1] = 0.0
        for name, column in zip(COLUMNS, columns, strict=True):
            column.flags.writeable = False
            object.__setattr__(self, name, column)

    @classmethod
    def from_array(cls, layers: "LayeredModel | pd.DataFrame | ArrayLike") -> "LayeredModel":
        """Make a model from rows of thickness, vp, vs and density, or from a table of those columns."""
        return layers if isinstance(layers, LayeredModel) else cls(*layer_rows(layers).T)

    def to_array(self) -> NDArray[np.float64]:
        """Return a new (layer, 4) array of thickness (km), vp, vs (km/s) and density (g/cm3)."""
        return np.column_stack([getattr(self, name) for name in COLUMNS])

    def to_frame(self) -> pd.DataFrame:
        """Return the model as a table, a row a layer."""
        return pd.DataFrame(self.to_array(), columns=list(COLUMNS))

    @property
    def top_km(self) -> NDArray[np.float64]:
        """Depth of each layer's top."""
        return np.concatenate([[0.0], np.cumsum(self.thickness_km[:-1])])

    @property
    def has_water(self) -> bool:
        """Whether the first layer is a fluid."""
        return bool(self.vs_km_s[0] == 0)

    def __len__(self) -> int:
        return len(self.vp_km_s)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.float64]:
        return np.asarray(self.to_array(), dtype=dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LayeredModel) and np.array_equal(self, other, equal_nan=True)

    def __hash__(self) -> int:
        return hash(self.to_array()[:, :3].tobytes())

    def _repr_html_(self) -> str:
        return self.to_frame().to_html()


def layer_rows(layers: LayeredModel | pd.DataFrame | ArrayLike) -> NDArray[np.float64]:
    """Return any form of a model as a new (layer, 4) array, without checking its values."""
    if isinstance(layers, LayeredModel):
        return layers.to_array()
    if isinstance(layers, pd.DataFrame):
        missing = [name for name in COLUMNS[:3] if name not in layers]
        if missing:
            raise InputError(f"the model's table has no column {', '.join(missing)}")
        layers = layers.reindex(columns=list(COLUMNS))
    rows = np.atleast_2d(_as_floats(layers))
    if rows.ndim != 2 or rows.shape[1] != 4:
        raise InputError(
            f"a layered model has a row a layer of thickness, vp, vs and density, not the shape {rows.shape}"
        )
    return rows


def check_layers(rows: NDArray[np.float64], *, needs_density: bool = True) -> None:
    """Raise an InputError that names the first impossible layer of a (layer, 4) array, if there is one."""
    if len(rows) == 0:
        raise InputError("the model has no layers")
    check_limit(len(rows), MAX_LAYERS, "layers")
    if needs_density and np.isnan(rows[:, 3]).all():
        raise InputError("the model has no densities, which surface waves need")
    fault = first_fault(rows, needs_density=needs_density)
    if fault is not None:
        raise InputError(f"layer {fault[0]} (the top one is 0): {fault[1]}")


def first_fault(rows: NDArray[np.float64], *, needs_density: bool = True) -> tuple[int, str] | None:
    """Return the index of the first impossible layer and what is wrong with it, or None."""
    last = len(rows) - 1
    for index, (thickness, vp, vs, density) in enumerate(rows.tolist()):
        values = {"thickness": 0.0 if index == last else thickness, "vp": vp, "vs": vs}
        if needs_density:
            values["density"] = density
        for name, value in values.items():
            if not np.isfinite(value):
                return index, f"{name} is {value}, not a finite number"
            if value < 0:
                return index, f"{name} is negative ({value:g})"
            if value == 0 and name in ("vp", "density"):
                return index, f"{name} is 0"
        if vs == 0 and index > 0:
            above = "rock" if rows[index - 1, 2] > 0 else "another water layer"
            return index, f"vs is 0, which means water, below {above}; only the first layer may be water"
        if vs == 0 and index == last:
            return index, "vs is 0, which means water, but the half-space must be solid"
        if vp <= LEAST_VP_VS * vs:
            hint = "; are the two swapped?" if vp < vs else ""
            return index, f"vp {vp:g} is too small for vs {vs:g}: it must exceed 1.155 times vs{hint}"
    return None


def _as_floats(values: Any) -> NDArray[np.float64]:
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"a layered model must hold numbers only: {error}") from None
