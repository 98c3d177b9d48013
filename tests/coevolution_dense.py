"""Jeong's chapter 3 written out literally, with a matrix for every agent and numerical slopes."""

import numpy as np
import pandas as pd
from support import asymmetric_weights

import spatialpanel as sp

GAPS, FLOORS = np.array([0.5, 0.3]), np.array([0.8, 0.6])


class Dense:
    """A game with lopsided links, distances, two indicators and the ratio of actions."""

    def __init__(self, n, seed=0, action=0.2):
        rng = np.random.default_rng(seed)
        self.n, self.action, self.w = n, action, asymmetric_weights(n, seed, standardize=False)
        distances = rng.uniform(0.7, 1.5, (n, n)) * (1 - np.eye(n))
        self.fixed = 0.9 * self.w.sparse.toarray() * (distances + np.eye(n)) ** -1.2
        self.y, self.z = rng.uniform(1.5, 2.5, n), rng.normal(size=(n, 2))
        self.links = sp.games.LinkFunction(
            pd.DataFrame(distances, self.w.ids, self.w.ids).iloc[::-1],
            distance_elasticity=1.2,
            gap_elasticity={"age": GAPS[1], "income": GAPS[0]},
            floor={"age": FLOORS[1], "income": FLOORS[0]},
            action_elasticity=action,
            scale=0.9,
        )
        self.steady = {
            "links": self.links,
            "actions": pd.Series(self.y, self.w.ids).iloc[::-1],
            "indicators": pd.DataFrame(self.z, self.w.ids, ["income", "age"]).iloc[::-1],
        }

    def matrix(self, z, x):
        gaps = np.sqrt((z[:, None] - z[None]) ** 2 + FLOORS**2)
        return self.fixed * np.prod(gaps**-GAPS, axis=-1) * (x[None] / x[:, None]) ** self.action

    def own_slopes(self, z, x, psi, h=1e-5):
        rows = []
        for i, step in enumerate(h * np.eye(self.n)):
            up, down = (self.matrix(z + np.outer(s, psi), x + s)[i] for s in (step, -step))
            rows.append((up - down) / (2 * h))
        return np.array(rows)

    def hessians(self, lam, gamma, psi, h=2e-4):
        def payoffs(point):
            x, y = point.reshape(2, -1)
            w = self.matrix(self.z + np.outer(x - self.y, psi), x)
            return lam * y * (w @ y) - gamma / 2 * (y - x) ** 2 - (1 - gamma) / 2 * y**2

        centre, steps = np.tile(self.y, 2), h * np.eye(2 * self.n)
        found = np.zeros((self.n, 2 * self.n, 2 * self.n))
        for a, b in zip(*np.triu_indices(2 * self.n), strict=True):
            signs = [(s, t) for s in (1, -1) for t in (1, -1)]
            total = sum(s * t * payoffs(centre + s * steps[a] + t * steps[b]) for s, t in signs)
            found[:, a, b] = found[:, b, a] = total / (4 * h**2)
        return found

    def solve(self, hessians, delta, rho):
        """Return A, B, R and every agent's P and L, by backward induction."""
        n, own, eye = self.n, np.arange(self.n), np.eye(self.n)
        P, L = np.zeros((2, n, n, n))
        for _ in range(60):
            R = -hessians[own, n + own, n:] - delta * P[own, own]
            A = np.linalg.solve(R, hessians[own, n + own, :n])
            B = np.linalg.solve(R, eye + delta * rho * L[own, own])
            M, N = np.vstack([eye, A]), np.vstack([0 * B, B])
            L = M.T @ hessians @ N + A[:, :, None] * eye[:, None] + delta * A.T @ (P @ B + rho * L)
            P = M.T @ hessians @ M + delta * A.T @ P @ A
        return A, B, R, P, L

    def residuals(self, theta, rhos, y, x, z, delta):
        """Return (3.19) and the indicators' residuals for the dates 1 to T, with A and R."""
        lam, gamma, psi, beta = theta[0], theta[1], theta[2:4], theta[4:]
        self.y, self.z, x = y[1:-1].mean(axis=0), z[1:-1].mean(axis=0), x - x[1:-1].mean(axis=0)
        hessians = self.hessians(lam, gamma, psi)
        solved = [self.solve(hessians, delta, rho) for rho in rhos]
        A, _, R, P, _ = solved[0]
        others, rows = A.T * (1 - np.eye(self.n)), []
        for t in range(1, len(y) - 1):
            parts = list(zip(rhos, solved, (x[t] * beta).T, strict=True))
            move = A @ (y[t] - self.y) + sum(rho * s[1] @ eta for rho, s, eta in parts)
            gradients = P @ move + sum(rho**2 * s[4] @ eta for rho, s, eta in parts)
            forecast, ahead = self.y + move, self.matrix(z[t + 1], y[t])
            links = self.own_slopes(z[t + 1], y[t], psi) @ forecast + (others * ahead).sum(axis=1)
            e = y[t] - lam * self.matrix(z[t], y[t - 1]) @ y[t] - gamma * y[t - 1] - x[t] @ beta
            e += delta * gamma * (y[t] - forecast) - delta * lam * links * forecast
            e -= delta**2 * (others * gradients).sum(axis=1)
            rows.append(np.column_stack([e, z[t] - np.outer(y[t - 1], psi)]))
        return np.vstack(rows), A, R
