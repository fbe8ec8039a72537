"""The exact sum over modes (Bolt and Brillinger's equation 1), with the source spectra integrated out.

A record's Fourier coefficients are d(f) = sum over modes of S_m(f) exp(-i phase_m(f)) + noise. Each S_m is a
spline with Gaussian coefficients s, so d = A s + noise is Gaussian, and its density has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayesatten.surface.filters import cosine_ramp
from bayesatten.surface.splines import spline_basis
from bayesatten.surface.trains import Train


@dataclass(frozen=True, eq=False)
class Explained:
    """A record at given parameters: the spectrum of each mode, the sources, and the noise's sd by frequency."""

    modes: np.ndarray
    source_hz: np.ndarray
    sources: np.ndarray
    noise_sd: np.ndarray


def source_basis(train: Train, mode: int, knots: int, smoothness: float) -> np.ndarray:
    """Columns that, weighted by standard normals, give a mode's source spectrum as the prior draws it.

    Relative to the record's smoothed level, the spline's coefficients are a Matérn-3/2 process in log frequency
    with correlation length `smoothness`. The source fades out below the mode's cut-off.
    """
    frequencies, onset_hz = train.frequencies_hz, train.onsets_hz[mode]
    low, high = np.sqrt([max(frequencies[0], 0.7 * onset_hz), frequencies[-1]])
    if low > 0.97 * high:
        return np.zeros((frequencies.size, 1))
    count = 3 + max(1, round((knots - 3) * (high - low) / (high - np.sqrt(frequencies[0]))))
    sites_hz = np.maximum(low + (high - low) * np.arange(-1, count - 1) / (count - 3), 0.7 * low) ** 2
    apart = np.sqrt(3) * np.abs(np.log(sites_hz[:, None] / sites_hz)) / smoothness
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-8 * np.eye(count))
    fade = cosine_ramp(frequencies, 0.7 * onset_hz, onset_hz)[:, None] if onset_hz else 1.0
    return fade * spline_basis(np.sqrt(frequencies), low, high, count) * train.level(sites_hz) @ root


class ModeSum:
    """One record's likelihood, as a function of phase (frequency, mode), source sd (mode) and noise sd."""

    def __init__(self, train: Train, modes: int, knots: int, smoothness: float) -> None:
        self.train = train
        bases = [source_basis(train, mode, knots, smoothness) for mode in range(modes)]
        self.basis = np.hstack(bases)
        self.mode_of = np.repeat(np.arange(modes), [basis.shape[1] for basis in bases])
        self.by_mode = (self.mode_of[:, None] == np.arange(modes)).astype(complex)

    def _solve(
        self, phase: np.ndarray, source_sd: np.ndarray, noise_sd: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The whitened design A and data d, and the inverse Cholesky factor of I + A'A."""
        design = (np.exp(-1j * phase) * source_sd / noise_sd[:, None])[:, self.mode_of] * self.basis
        precision = design.conj().T @ design + np.eye(self.mode_of.size)
        lower, failed = lapack.zpotrf(precision, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the source's precision is not positive definite")
        return design, self.train.spectrum / noise_sd, lapack.ztrtri(lower, lower=True)[0]

    def logp_and_gradient(
        self, phase: np.ndarray, source_sd: np.ndarray, noise_sd: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """log p = -|d - A s|^2 - |s|^2 - log det(I + A'A) - sum log(pi sd^2), at the best s."""
        design, data, inverse = self._solve(phase, source_sd, noise_sd)
        gain = design @ (inverse.conj().T @ inverse)
        source = (data.conj() @ gain).conj()
        residual = data - design @ source
        misfit = np.vdot(residual, residual).real + np.vdot(source, source).real
        logp = -misfit + 2 * np.log(inverse.diagonal().real).sum() - np.log(np.pi * noise_sd**2).sum()
        # If one mode's entries in a row of A grow by a factor 1 + e, log p grows by 2 Re(conj(e) pull).
        pull = (design.conj() * (np.outer(residual, source.conj()) - gain)) @ self.by_mode
        by_noise = 2 * ((data.conj() * residual).real - pull.real.sum(axis=1) - 1) / noise_sd
        return float(logp), -2 * pull.imag, 2 * pull.real.sum(axis=0) / source_sd, by_noise

    def explain(
        self,
        phase: np.ndarray,
        source_sd: np.ndarray,
        noise_sd: np.ndarray,
        rng: np.random.Generator | None = None,
    ) -> Explained:
        """The sources' conditional mean, or with `rng` a draw of them, and the modes that they give."""
        design, data, inverse = self._solve(phase, source_sd, noise_sd)
        whitened = inverse @ (design.conj().T @ data)
        if rng is not None:
            whitened = whitened + rng.normal(0, np.sqrt(0.5), (whitened.size, 2)) @ [1, 1j]
        sources = ((self.basis * (inverse.conj().T @ whitened)) @ self.by_mode * source_sd).T
        return Explained(sources * np.exp(-1j * phase.T), self.train.frequencies_hz, sources, noise_sd)
