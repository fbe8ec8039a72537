"""The spectral ratio method (Gao's equation 6)."""

from dataclasses import dataclass

import numpy as np

from bayesatten.attenuation.spectra import Spectra

MIN_POINTS = 3


@dataclass(frozen=True, eq=False)
class RatioFit:
    """Straight lines through log spectral ratios. ``log_ratio`` (record, frequency) is NaN where cut.

    ``tstar_s`` is relative to the reference record, and 0 where fewer than three points are left.
    """

    tstar_s: np.ndarray
    sigma_s: np.ndarray
    intercept: np.ndarray
    frequency_hz: np.ndarray
    log_ratio: np.ndarray

    @property
    def n_points(self) -> np.ndarray:
        return np.isfinite(self.log_ratio).sum(axis=1)


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Average ``width`` neighbouring frequencies, or as many of them as are there."""
    offsets = np.subtract.outer(*[np.arange(values.shape[-1])] * 2)
    kernel = ((offsets >= -(width // 2)) & (offsets < width - width // 2)).astype(float)
    mean = np.nan_to_num(values) @ kernel / np.maximum(np.isfinite(values) @ kernel, 1)
    return np.where(np.isfinite(values), mean, np.nan)


def above_noise(spectra: Spectra, cut: float, smoothing: int = 1) -> np.ndarray:
    """Mark the points that pass the paper's cut: total amplitude over noise, or leakage, above ``cut``."""
    floor = np.maximum(spectra.noise, spectra.leakage)
    return moving_mean(spectra.amplitude, smoothing) > cut * moving_mean(floor, smoothing)


def spectral_ratio(
    spectra: Spectra, reference: int = 0, smoothing: int = 2, cut: float = 2.0, alpha: float = 0.0
) -> RatioFit:
    """Fit ``ln(A_i / A_ref) = c - pi dt* f`` to smoothed spectra, less their smoothed noise.

    A point counts if it passes the cut on both records. ``sigma_s`` is the usual error of a slope, widened
    for the neighbours that smoothing ties together.
    """
    # Several tapers have already smoothed over as many points.
    smoothing = max(1, round(smoothing / spectra.n_tapers))
    signal = moving_mean(spectra.amplitude - spectra.noise, smoothing)
    kept = above_noise(spectra, cut, smoothing) & (signal > 0)
    kept &= kept[reference]
    frequency = moving_mean(spectra.frequency_hz, smoothing)
    count = np.maximum(kept.sum(axis=1), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        y = np.where(kept, np.log(signal / signal[reference]), 0.0)
        x = -np.pi * frequency ** (1 - alpha) * kept
        x_mean, y_mean = x.sum(axis=1) / count, y.sum(axis=1) / count
        dx, dy = (x - x_mean[:, None]) * kept, (y - y_mean[:, None]) * kept
        slope = np.where(count >= MIN_POINTS, (dx * dy).sum(axis=1) / (dx**2).sum(axis=1), 0.0)
        variance = (
            smoothing * ((dy - slope[:, None] * dx) ** 2).sum(axis=1) / (count - 2) / (dx**2).sum(axis=1)
        )
    sigma = np.sqrt(np.where(count > 2, variance, np.nan))
    return RatioFit(slope, sigma, y_mean - slope * x_mean, frequency, np.where(kept, y, np.nan))
