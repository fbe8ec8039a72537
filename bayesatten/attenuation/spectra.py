"""Amplitude spectra of signal and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.fft import dct, idct

from bayesatten.attenuation.windows import LEAD, Windows

ARRAYS = ("amplitude", "noise", "leakage", "noise_rms", "peak")
_MEAN_PEAK = 10.0
# In the mean of log(1 + 10 (leakage / amplitude)^2): about 7 % of the amplitude.
_HARMLESS_LEAKAGE = 0.05


@dataclass(frozen=True, eq=False)
class Spectra:
    """One event's amplitude spectra. All arrays but the frequencies are (record, frequency).

    Attributes
    ----------
    ids : tuple of str
        The records.
    frequency_hz : numpy.ndarray
        The frequencies.
    amplitude : numpy.ndarray
        Of the signal window, noise included. NaN where a record's instrument does not reach.
    noise : numpy.ndarray
        Of the noise window, or 0 if there is none.
    leakage : numpy.ndarray
        What the taper carries into the signal's spectrum from distant frequencies.
    noise_rms : numpy.ndarray
        All that is expected in the signal window besides the signal: the smoothed noise and the leakage.
    peak : numpy.ndarray
        The record's largest amplitude, as a spectrum that was flat when the taper was applied.
    n_tapers : int
        How many tapers were averaged.
    """

    ids: tuple[str, ...]
    frequency_hz: np.ndarray
    amplitude: np.ndarray
    noise: np.ndarray
    leakage: np.ndarray
    noise_rms: np.ndarray
    peak: np.ndarray
    n_tapers: int = 1

    def select(self, records: np.ndarray) -> "Spectra":
        """Keep the records that a mask or an index picks."""
        arrays = {name: getattr(self, name)[records] for name in ARRAYS}
        return replace(self, ids=tuple(np.array(self.ids, object)[records]), **arrays)

    def times(self, factor: np.ndarray | float) -> "Spectra":
        """Multiply signal and noise alike."""
        arrays = {name: getattr(self, name) * factor for name in ARRAYS}
        return replace(self, **arrays)

    @property
    def mean(self) -> np.ndarray:
        """The mean spectrum."""
        return mean_over_records(self.amplitude)

    @property
    def unit(self) -> float:
        """The models' unit of amplitude, in which the mean spectrum peaks at 10, as in the paper."""
        return float(self.mean.max()) / _MEAN_PEAK


def mean_over_records(values: np.ndarray) -> np.ndarray:
    """Average what is not NaN; give 0 where nothing is."""
    return np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)


def spectra_of(ids: Sequence[str], waveforms: np.ndarray, windows: Windows) -> Spectra:
    """Take the spectra of waveforms (record, time) that are sampled at ``windows.time_s``.

    Prewhitening differences the records up to three times, and no more than helps against leakage.
    """
    kernel, far = _kernels(windows)
    choices = []
    for order in range(LEAD + 1 if windows.prewhiten else 1):
        flat = np.diff(waveforms, order, axis=1)[:, LEAD - order :]
        amplitude = _amplitude(flat[:, -windows.n_samples :], kernel)
        leakage = _amplitude(flat, far)
        share = np.log1p(10 * (leakage / np.maximum(amplitude, 1e-300)) ** 2).mean()
        choices.append((share, order, flat, amplitude, leakage))
    enough = min(choice[0] for choice in choices) + _HARMLESS_LEAKAGE
    _, order, flat, amplitude, leakage = next(choice for choice in choices if not choice[0] > enough)
    noise = _amplitude(flat[:, : windows.n_samples], kernel) * windows.noise
    noise_rms = np.hypot(_smooth_noise(noise, windows), leakage)
    peak = np.broadcast_to(amplitude.max(axis=1, keepdims=True), amplitude.shape)
    spectra = Spectra(tuple(ids), windows.frequency_hz, amplitude, noise, leakage, noise_rms, peak, windows.n_tapers)
    return spectra.times((2 * np.sin(np.pi * windows.frequency_hz * windows.interval_s)) ** -order)


@lru_cache(maxsize=2)
def _kernels(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Give the tapered Fourier kernels (taper, time, frequency), and their parts far from their frequency.

    The second, which spans both windows, measures what the taper carries in from elsewhere in the spectrum.
    """
    n = windows.n_samples
    kernel = windows.tapers()[..., None] * np.exp(-2j * np.pi * np.outer(np.arange(n), windows.bins) / n)
    kernel = (kernel - kernel.mean(axis=1, keepdims=True)) * windows.interval_s
    # Mirrored at its ends, as the cosine transform has it, a record has no steps to spread.
    coefficients = dct(np.pad(kernel, ((0, 0), (n * windows.noise, 0), (0, 0))), axis=1, norm="ortho")
    bins = np.arange(coefficients.shape[1]) / (1 + windows.noise) / 2
    distance = np.abs(bins[:, None] - windows.bins) - 1 - windows.n_tapers
    return kernel, idct(coefficients * np.sin(np.pi / 2 * np.clip(distance / 6, 0, 1)) ** 2, axis=1, norm="ortho")


def _amplitude(samples: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return np.sqrt((np.abs(samples @ kernel) ** 2).mean(axis=0))


def _smooth(power: np.ndarray, bins: np.ndarray, width: float) -> np.ndarray:
    kernel = np.exp(-0.5 * ((bins[:, None] - bins) / width) ** 2)
    return power @ (kernel / kernel.sum(axis=0))


def _smooth_noise(noise: np.ndarray, windows: Windows) -> np.ndarray:
    """Estimate the noise's rms, which one window gives only to a factor of two at each frequency.

    The array lends its typical shape, so that each record's departure from it can be smoothed widely.
    """
    live = noise.min(axis=1) > 0
    if not live.any():
        return noise
    level = np.log(noise[live] ** 2)
    shape = np.exp(_smooth((level - level.mean(axis=1, keepdims=True)).mean(axis=0), windows.bins, 1.5))
    return np.sqrt(_smooth(noise**2 / shape, windows.bins, 4.0) * shape)
