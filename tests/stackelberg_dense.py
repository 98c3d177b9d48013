"""The game with a leader, written out literally from its payoffs and its six rules."""

import numpy as np

from spatialpanel.games.leader import backward_induction
from spatialpanel.games.riccati import Game


def slow_rules(W, lam, gam, rho, phi, discount, persistence=0.0):
    """The rules A to F by backward induction."""
    Pi = persistence * np.eye(len(W)) if np.ndim(persistence) == 0 else persistence
    return backward_induction(Game(W, lam, gam, rho, discount), np.diag(phi), Pi)


def lifetime_payoffs(W, payoff, phi, discount, Pi, rules, state, shift):
    """Everybody's discounted payoff, the leader's last, if the first y and b are shifted."""
    (lam, gam, rho), (x, eta, tau), n, total = payoff, state, len(W), 0.0
    for s in range(250):
        b = rules.D @ x + rules.E @ eta + rules.F @ tau + (s == 0) * shift[n:]
        y = rules.A @ x + rules.B @ b + rules.C @ eta + (s == 0) * shift[:n]
        cost = gam / 2 * (y - x) ** 2 + (1 - gam) / 2 * y**2
        u = (eta + phi * b + rho * W @ x + lam * W @ y) * y - cost
        total += discount**s * np.append(u, u.sum() - b @ b / 2 + tau @ b)
        x, eta, tau = y, Pi @ eta, 0 * tau
    return total


def _within(values):
    return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()


def system(theta, W, scales, discount, persistence, joint):
    """P, Q and the matrix on x of ``P z = Q z[-1] + X x + shocks``; z is y, or y above b."""
    lam, gam, rho, phi, beta = theta[:5]
    A, B, C, D, E, F = slow_rules(W, lam, gam, rho, phi * scales, discount)
    known = slow_rules(W, lam, gam, rho, phi * scales, discount, persistence)
    M, impact, loading = A + B @ D, C + B @ E, known.C + B @ known.E
    if joint:
        M = np.block([[M, 0 * M], [D, 0 * M]])
        impact, loading = np.block([[impact, B @ F], [E, F]]), np.vstack([loading, known.E])
    P = np.linalg.inv(impact)
    return P, P @ M, beta * P @ loading


def residuals(matrices, z, x):
    """Each equation's (T, n) residuals, without its unit and time effects."""
    P, Q, X = matrices
    e = z[1:] @ P.T - z[:-1] @ Q.T - x[1:] @ X.T
    return [_within(part) for part in np.split(e, len(P) // x.shape[1], axis=1)]


def log_likelihood(matrices, z, x):
    """The Gaussian likelihood with the effects and each equation's variance concentrated out."""
    parts = residuals(matrices, z, x)
    fit = sum(e.size / 2 * np.log(2 * np.pi * np.e * np.mean(e**2)) for e in parts)
    return (len(z) - 1) * np.linalg.slogdet(matrices[0])[1] - fit
