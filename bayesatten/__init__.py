"""Bayesian inversion in seismology, and whether its linearized error bars can be trusted."""

from bayesatten._lazy import lazy_exports

__version__ = "0.1.0"

_HOMES = {
    "Fit": "inference",
    "InputError": "errors",
    "InputWarning": "errors",
    "LayeredModel": "layered",
    "Result": "result",
    "Runner": "parallel",
    "attenuation": "",
    "calibrate": "inference",
    "compare": "inference",
    "datasets": "",
    "generalized_inverse": "inference.resolve",
    "importance_check": "inference",
    "io": "",
    "linearize": "inference",
    "location": "",
    "regression": "",
    "sample": "inference",
    "surface": "",
    "worst_direction": "inference",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
