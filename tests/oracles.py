"""Gaussian impulse responses in plain NumPy, to check the library against."""

import numpy as np

TAPS = 400
LAGS = np.arange(TAPS)


def dc_taps(alpha, rho, sigma=1.0):
    n, m = LAGS[:, None], LAGS[None]
    return sigma**2 * alpha ** ((n + m) / 2) * float(rho) ** abs(n - m)


def cozine_taps(a, omega0, sigma=1.0):
    n, m = LAGS[:, None], LAGS[None]
    return sigma**2 * a ** (n + m) * np.cos(omega0 * (n - m))


def basis(z):
    return np.asarray(z, complex)[:, None] ** -LAGS[None]


def stacked(values):
    return np.concatenate([values.real, values.imag])


def regress(covariance, design, values, noise):
    """The posterior mean and covariance of the taps, and the log likelihood."""
    gram = design @ covariance @ design.T + np.diag(noise * np.ones(len(values)))
    gain = np.linalg.solve(gram, design @ covariance).T
    log_likelihood = values @ np.linalg.solve(gram, values) + np.linalg.slogdet(2 * np.pi * gram)[1]
    return gain @ values, covariance - gain @ design @ covariance, -log_likelihood / 2


def variance_at(covariance, omega):
    rows = basis(np.exp(1j * omega))
    return np.sum((rows @ covariance) * rows.conj(), axis=1).real


def geometric_draws(rng, alpha, omega, count):
    lags = np.arange(int(np.log(1e-14) / np.log(alpha)))
    return (rng.standard_normal((count, len(lags))) * alpha ** (lags / 2)) @ np.exp(
        -1j * np.outer(lags, omega)
    )


def circular_noise(rng, variance, count):
    return np.sqrt(variance / 2) * (rng.standard_normal(count) + 1j * rng.standard_normal(count))


def central_difference(function, x, step=1e-4):
    """Of fourth order, so that the step can be large enough to average out rounding."""
    near, far = (np.asarray(function(x + h) - function(x - h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)
