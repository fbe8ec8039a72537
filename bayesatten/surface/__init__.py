"""Surface waves: dispersion, its measurement, and layered models from curves or whole wave trains."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "Dispersion": "forward",
    "WavetrainPriors": "wavetrain_priors",
    "dispersion": "forward",
    "measure": "measurement",
    "predict_velocities": "op",
    "pure_paths": "provinces",
    "synthetic_seismogram": "seismograms",
    "wavetrain_model": "wavetrain_models",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
