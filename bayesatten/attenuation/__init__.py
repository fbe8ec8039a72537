"""Relative and absolute t* from amplitude spectra (Gao, 1997)."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "Spectra": "spectra",
    "TstarPriors": "priors",
    "Windows": "windows",
    "experiment": "trials",
    "joint_model": "stations",
    "measure_spectra": "preparation",
    "synthetic_records": "synthetic",
    "tstar": "inversion",
    "tstar_model": "model",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
