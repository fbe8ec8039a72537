"""Earthquake location in flat layers: one event, a catalogue, or a catalogue with its velocities."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "Arrivals": "arrivals",
    "LocationPriors": "priors",
    "hypocenter_model": "model",
    "locate": "catalogue",
    "synthetic_catalogue": "synthetic",
    "travel_times": "arrivals",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
