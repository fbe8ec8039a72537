"""Records whose spectra show a fault before any fit."""

import numpy as np

from bayesatten.attenuation.ratio import moving_mean
from bayesatten.attenuation.spectra import Spectra

# No site amplifies this much; a wrong gain or unit does.
_MAX_GAIN_RATIO = 30.0
# Five neighbouring points of pure noise seldom have this many times its mean power.
_LEAST_POWER_RATIO = 3.0
# The sd of the logarithm of a noise amplitude, which has a Rayleigh distribution.
_LOG_NOISE_SD = 0.64


def implausible(spectra: Spectra) -> dict[str, str]:
    """Give the records that fail the first test that any fails, with the reasons."""
    return _silent(spectra) or _wrong_gain(spectra) or _filtered(spectra)


def _silent(spectra: Spectra) -> dict[str, str]:
    if not np.nansum(spectra.noise):
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = spectra.amplitude / np.maximum(spectra.noise_rms, 1e-9 * spectra.amplitude)
    power = np.nan_to_num(moving_mean(ratio**2, 5)).max(axis=1)
    # If most records show nothing, the few that just pass are the luckiest noise.
    least = _LEAST_POWER_RATIO ** (1 if np.median(power) >= _LEAST_POWER_RATIO else 2)
    return {
        name: f"no signal: nowhere in the band is it above {np.sqrt(own):.1f} times its noise"
        for name, own in zip(spectra.ids, power, strict=True)
        if own < least
    }


def _wrong_gain(spectra: Spectra) -> dict[str, str]:
    size = np.nanmax(spectra.amplitude, axis=1)
    ratio = size / np.sort(size)[len(size) // 2]
    return {
        name: f"its amplitude is {own:.2g} times the array's median: the gain or unit must be wrong"
        for name, own in zip(spectra.ids, ratio, strict=True)
        if not 1 / _MAX_GAIN_RATIO < own < _MAX_GAIN_RATIO
    }


def _filtered(spectra: Spectra) -> dict[str, str]:
    """Find an unstated low-pass filter. It passes for t* in the signal, but bends the noise too."""
    (whole,) = np.nonzero((spectra.noise > 0).all(axis=1))
    n = len(spectra.frequency_hz)
    if len(whole) < 4 or n < 8:
        return {}
    level = np.log(spectra.noise[whole])
    level -= np.median(level, axis=0)
    parabola = np.linalg.qr(np.vander(np.linspace(0, 1, n), 3, increasing=True))[0][:, 2]
    bend_sigmas = level @ parabola * -np.sign(parabola[0]) / _LOG_NOISE_SD
    # A hump of local noise bends it the same way, but leaves the top of the band no lower than the bottom.
    fall = np.exp(level[:, : n // 4].mean(axis=1) - level[:, -(n // 4) :].mean(axis=1))
    return {
        spectra.ids[i]: f"its noise rolls off {own:.0f} times more than the array's, as through a filter"
        for i, own, sigmas in zip(whole, fall, bend_sigmas, strict=True)
        if own > 5 and sigmas > 3
    }
