"""Literal, dense versions of the instrumental-variable estimators."""

import numpy as np
from scipy.optimize import minimize


def projection(z):
    return z @ np.linalg.pinv(z, rcond=1e-10)


def two_stage(y, x, z):
    """Return the estimate, its residuals, the predicted regressors and the bread."""
    predicted = projection(z) @ x
    bread = np.linalg.inv(predicted.T @ x)
    params = bread @ predicted.T @ y
    return params, y - x @ params, predicted, bread


def dummies(effects, observed):
    period, unit = np.nonzero(observed)
    by_unit, by_period = np.eye(observed.shape[1])[unit], np.eye(len(observed))[period]
    chosen = {"unit": [by_unit], "time": [by_period], "twoways": [by_unit, by_period]}
    return np.hstack(chosen.get(effects, [np.zeros((len(unit), 0))]))


def spatial_moments(u, m, q, count, rho, variance):
    """Kapoor, Kelejian and Prucha's three moments for the part of u that q picks out."""
    big = np.kron(np.eye(len(u) // len(m)), m)
    e = u - rho * big @ u
    lagged = big @ e
    found = np.array([e @ q @ e, lagged @ q @ lagged, lagged @ q @ e]) / count
    return found - variance * np.array([1, np.trace(m.T @ m) / len(m), 0])


def moment_weights(m):
    forms = [np.eye(len(m)), m.T @ m, m]
    return np.array([[np.trace(a @ (b + b.T)) for a in forms] for b in forms]) / len(m)


def search(criterion, start):
    options = {"xatol": 1e-9, "fatol": 1e-9, "maxiter": 2000}
    return minimize(criterion, start, method="Nelder-Mead", options=options).x


def error_covariance(u, m, effects, moments="weighted"):
    """Return ρ and the estimated covariance of the errors, by numerical search."""
    n, periods = len(m), len(u) // len(m)
    between = np.kron(np.ones((periods, periods)) / periods, np.eye(n))
    q = np.eye(len(u)) - (0 if effects == "none" else between)
    count = np.trace(q)
    rho, s = search(lambda p: np.sum(spatial_moments(u, m, q, count, *p) ** 2), [0, u.var()])
    s1 = spatial_moments(u, m, between, n, rho, 0)[0]
    weight = np.linalg.inv(moment_weights(m)) if moments == "weighted" else np.eye(3)
    blocks = [(q, count, s), (between, n, s1)][: 1 + (effects == "spatial_random")]

    def criterion(p):
        gaps = [spatial_moments(u, m, *b[:2], p[0], v) for b, v in zip(blocks, p[1:], strict=True)]
        return sum(g @ weight @ g * b[1] / b[2] ** 2 for g, b in zip(gaps, blocks, strict=True))

    if moments != "initial":
        rho, s, s1 = [*search(criterion, [rho, *(b[2] for b in blocks)]), s1][:3]
    a = np.eye(n) - rho * m
    shocks, lasting = np.linalg.inv(a.T @ a), np.zeros((n, n))
    if effects == "spatial_random":
        lasting = (s1 - s) / periods * shocks
    if effects == "random":
        mean = a @ u.reshape(periods, n).mean(axis=0)
        lasting = (mean @ mean - n * s / periods) / np.trace(a.T @ a) * np.eye(n)
    return rho, s * np.kron(np.eye(periods), shocks) + np.kron(np.ones((periods,) * 2), lasting)


def endogenous_weights(y, zs, x1, x2, matrices, time_effects=False):
    """Qu, Wang and Lee's estimator. y is (T, n), the others are lists of such arrays."""
    periods, n = y.shape

    def change(values, lag=0):
        found = np.diff(values, axis=0)[1 - lag : periods - 1 - lag]
        return (found - time_effects * found.mean(axis=1, keepdims=True)).ravel()

    def spatial(values):
        return np.array([w @ row for w, row in zip(matrices, values, strict=True)])

    t = periods - 2
    psi, count = np.kron(2 * np.eye(t) - np.eye(t, k=1) - np.eye(t, k=-1), np.eye(n)), n * t
    count -= time_effects * t
    first, controls, carried = [], np.zeros((n * t, 0)), np.zeros((n * t, n * t))
    if zs:
        k = np.column_stack([*(change(z, 1) for z in zs), *map(change, x2)])
        q1 = np.column_stack([change(x, lag) for x in x2 for lag in (0, 1)])
        first, controls, predicted, bread = two_stage(np.column_stack([*map(change, zs)]), k, q1)
        carried = k @ bread @ predicted.T
    exogenous = np.column_stack([*map(change, x1), controls])
    r = np.column_stack([change(spatial(y)), change(spatial(y), 1), change(y, 1), exogenous])
    lags = [a for x in x1 for a in (change(spatial(x)), change(spatial(x), 1), change(x, 1))]
    params, xi, predicted, bread = two_stage(change(y), r, np.column_stack([*lags, exogenous]))
    passed = controls @ params[len(params) - len(zs) :]
    pi = (xi @ xi * psi + passed @ passed * carried @ psi @ carried.T) / (2 * count)
    return params, bread @ predicted.T @ pi @ predicted @ bread, first
