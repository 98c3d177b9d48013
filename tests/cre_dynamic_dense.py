"""The correlated random effects likelihood as written, with its nT by nT covariance."""

import numpy as np


def covariance(w, periods, own, both, potential, sigma2):
    n = len(w)
    lasting = own * np.eye(n) + both * (w + w.T) + potential * w @ w.T
    return np.kron(np.ones((periods, periods)), lasting) + sigma2 * np.eye(n * periods)


def loglik(y, x, w, b, spatial, variances):
    """`variances` are own, own_potential, potential and sigma2; `spatial` is W(y)'s coefficient."""
    periods, n = y.shape
    omega, errors = covariance(w, periods, *variances), (y - x @ b).ravel()
    jacobian = periods * np.linalg.slogdet(np.eye(n) - spatial * w)[1]
    spread = np.linalg.slogdet(2 * np.pi * omega)[1] + errors @ np.linalg.solve(omega, errors)
    return jacobian - spread / 2


def slopes(function, point, steps):
    """The gradient and the Hessian by central differences."""
    moves = np.diag(steps)
    gradient = np.array([function(point + h) - function(point - h) for h in moves]) / (2 * steps)
    hessian = np.zeros(moves.shape)
    for i, j in zip(*np.tril_indices(len(point)), strict=True):
        corners = [(a * b, a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)]
        total = sum(sign * function(point + move) for sign, move in corners)
        hessian[i, j] = hessian[j, i] = total / (4 * steps[i] * steps[j])
    return gradient, hessian


def assert_maximum(fit, function, point, steps):
    """Check a fit against a literal likelihood in free parameters; return their covariance."""
    gradient, hessian = slopes(function, point, steps)
    cov = np.linalg.inv(-hessian)
    np.testing.assert_allclose(function(point), fit.loglik, rtol=1e-11)
    assert np.linalg.eigvalsh(cov).min() > 0 and gradient @ cov @ gradient < 1e-8
    return cov
