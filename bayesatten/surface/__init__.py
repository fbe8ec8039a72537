"""Surface waves: dispersion, its measurement, and layered models from curves or whole wave trains."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "CurvePriors": "layer_priors",
    "Dispersion": "forward",
    "WavetrainPriors": "wavetrain_priors",
    "curve_model": "curves_model",
    "dispersion": "forward",
    "dispersion_curves": "mode_curves",
    "invert_curves": "curve_inversion",
    "measure": "measurement",
    "predict_velocities": "op",
    "pure_paths": "provinces",
    "synthetic_curve": "synthetic_curves",
    "synthetic_seismogram": "seismograms",
    "wavetrain": "train_fit",
    "wavetrain_model": "train_setup",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
