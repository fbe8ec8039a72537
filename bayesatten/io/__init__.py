"""Files to ObsPy objects and tables. All tolerance for untidy files lives here."""

from bayesatten._lazy import lazy_exports

_HOMES = {
    "read_picks": "picks",
    "read_points": "points",
    "read_station_terms": "stations",
    "read_stations": "stations",
    "to_catalog": "quakeml",
    "read_correction": "path_tables",
    "read_curves": "curves",
    "read_events": "waveforms",
    "read_inventory": "waveforms",
    "read_model": "models",
    "read_onsets": "onsets",
    "read_priors": "priors",
    "read_source_spectrum": "onsets",
    "read_shares": "path_tables",
    "read_waveforms": "waveforms",
    "write_model96": "models",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
