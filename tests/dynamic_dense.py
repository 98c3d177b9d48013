"""Literal implementations of dynamic panel GMM, with every matrix written out."""

import numpy as np
from numpy.linalg import inv, matrix_power, pinv
from scipy.linalg import block_diag
from scipy.optimize import least_squares


def gmm(y, z, h, weight):
    influence = inv(z.T @ h @ weight @ h.T @ z) @ z.T @ h @ weight
    return influence @ h.T @ y, influence


def second_stage(du, m):
    """Equations 19 to 23 of Čížek et al. (2011), by numerical search."""

    def gaps(point):
        e = du - point[0] * du @ m.T
        bar = e @ m.T
        found = np.array([np.mean(e * e), np.mean(bar * bar), np.mean(bar * e)])
        return found - 2 * point[1] * np.array([1, np.trace(m.T @ m) / len(m), 0])

    return least_squares(gaps, [0, 1], jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x[0]


def paper(y, x, w, m, system, kind, order):
    """The paper's three stages, and the variances of its Theorems 1 and 3."""
    periods, n = y.shape
    later, p = range(2, periods), periods - 2
    z = {t: np.column_stack([y[t - 1], w @ y[t], x[t]]) for t in range(1, periods)}

    def block(t, past):
        columns = [x[t] - x[t - 1], *past[:3]]
        if "x" in kind:
            columns.append(w @ (x[t] - x[t - 1]))
        if "y" in kind:
            columns += [matrix_power(w, k + 1) @ v for k in range(order) for v in past[:order]]
        return np.column_stack(columns)

    left, right = [y[t] - y[t - 1] for t in later], [z[t] - z[t - 1] for t in later]
    blocks = [block(t, [y[t - s] for s in range(2, t + 1)]) for t in later]
    g = 2 * np.eye(p) - np.eye(p, k=1) - np.eye(p, k=-1)
    if system:
        left, right = left + [y[t] for t in later], right + [z[t] for t in later]
        blocks += [block(t, [y[t - s] - y[t - s - 1] for s in range(1, t)]) for t in later]
    left, right, h = np.concatenate(left), np.vstack(right), block_diag(*blocks)
    weight = np.kron(block_diag(g, np.eye(p)) if system else g, np.eye(n))
    first, first_influence = gmm(left, right, h, inv(h.T @ weight @ h))
    rho = second_stage((left - right @ first).reshape(-1, n)[:p], m)
    r = np.kron(np.eye(len(blocks)), np.eye(n) - rho * m)
    third, third_influence = gmm(r @ left, r @ right, r @ h, inv(h.T @ r.T @ weight @ r @ h))

    def sigma(theta):
        e = (r @ (left - right @ theta)).reshape(-1, n)
        v = np.mean(e[:p] ** 2) / 2
        if not system:
            return np.kron(v * g, np.eye(n))
        link, eta = np.eye(p) - np.eye(p, k=-1), max(np.mean(e[p:] ** 2) - v, 0)
        return np.kron(np.block([[v * g, v * link], [v * link.T, v * np.eye(p) + eta]]), np.eye(n))

    outer_first, outer_third = first_influence @ h.T @ inv(r), third_influence @ h.T @ r.T
    return rho, {
        False: (first, outer_first @ sigma(first) @ outer_first.T),
        True: (third, outer_third @ sigma(third) @ outer_third.T),
    }


def stacked(y, regressors, past, exogenous, system=False, collapse=False, depth=99):
    """Every unit's equations in xtabond2's layout: arrays (n, E), (n, E, k), (n, E, J), and G.

    `past` lists pairs of a variable and its first valid lag. Missing values are NaN.
    """
    periods = len(y)
    d = np.eye(periods)[1:] - np.eye(periods)[:-1]
    loadings = np.vstack([d, np.eye(periods)]) if system else d

    def transform(v):
        return np.vstack([v[1:] - v[:-1], v] if system else [v[1:] - v[:-1]]).T

    left, right = transform(y), np.stack([transform(v) for v in regressors], axis=-1)
    columns = [transform(v) for v in exogenous]
    for v, first in past:
        for lag in range(first, min(first + depth, periods)):
            some = [np.zeros_like(left) for _ in range(lag, periods)]
            for column, t in zip(some, range(lag, periods), strict=True):
                column[:, t - 1] = v[t - lag]
            columns += [sum(some)] if collapse else some
        if system:
            some = [np.zeros_like(left) for _ in range(first, periods)]
            for column, t in zip(some, range(first, periods), strict=True):
                column[:, periods - 1 + t] = v[t - first + 1] - v[t - first]
            columns += [sum(some)] if collapse else some
    present = ~np.isnan(left + right.sum(axis=-1))
    h = np.nan_to_num(np.stack(columns, axis=-1)) * present[..., None]
    left, right = np.nan_to_num(left) * present, np.nan_to_num(right) * present[..., None]
    return left, right, h[..., h.any(axis=(0, 1))], loadings @ loadings.T


def two_steps(left, right, h, g, omega=None):
    """One and two steps, unit by unit; Windmeijer's derivative is taken numerically."""
    y, z, flat = left.ravel(), right.reshape(left.size, -1), h.reshape(left.size, -1)
    omega = sum(hi.T @ g @ hi for hi in h) if omega is None else omega

    def meat(theta):
        scores = np.array([hi.T @ e for hi, e in zip(h, left - right @ theta, strict=True)])
        return scores.T @ scores

    def second(theta):
        return gmm(y, z, flat, pinv(meat(theta), hermitian=True, rcond=1e-12))[0]

    one, influence = gmm(y, z, flat, pinv(omega, hermitian=True, rcond=1e-12))
    v1, two = influence @ meat(one) @ influence.T, second(one)
    weight = pinv(meat(one), hermitian=True, rcond=1e-12)
    v2 = inv(z.T @ flat @ weight @ flat.T @ z)
    d = np.column_stack([second(one + e) - second(one - e) for e in 1e-5 * np.eye(len(one))]) / 2e-5
    moments = flat.T @ (y - z @ two)
    fits = {1: (one, v1), 2: (two, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T)}
    return fits, moments @ weight @ moments
