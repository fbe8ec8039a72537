"""Three answers for any PyMC model with continuous variables: linearized, sampled and compared."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "Calibration": "calibration",
    "Fit": "fit",
    "ImportanceCheck": "importance",
    "calibrate": "calibration",
    "compare": "comparison",
    "importance_check": "importance",
    "linear_system": "linearization",
    "linearize": "linearization",
    "sample": "sampling",
    "worst_direction": "comparison",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
