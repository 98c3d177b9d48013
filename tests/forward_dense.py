"""Literal transcriptions of Jeong (2019, chapter 2), which share no code with the package."""

import numpy as np


def printed_recursion(W, lam, gam, rho, delta, Pi):
    """Iterate (A.1) and (A.2), with L* stacked by rows. Returns A, B and R."""
    n = len(W)
    eye = np.eye(n)
    S, C = eye - lam * W, gam * eye + rho * W
    E = eye[:, :, None] * eye[:, None, :]
    Q, L, before = np.zeros((n, n, n)), np.zeros((n, n, n)), np.inf
    for _ in range(1000):
        R = S - delta * np.einsum("iij->ij", Q + Q.swapaxes(1, 2))
        A = np.linalg.solve(R, C)
        B = np.linalg.solve(R, eye + delta * np.einsum("iij->ij", L) @ Pi)
        if np.abs(np.hstack([A, B]) - before).max() < 1e-14:
            return A, B, R
        before, M = np.hstack([A, B]), E @ (eye / 2 - S) + delta * Q
        Q = A.T @ M @ A + A.T @ E @ C - gam / 2 * E
        L = A.T @ (M + M.swapaxes(1, 2)) @ B + A.T @ (E + delta * L @ Pi) + C.T @ E @ B
    raise AssertionError("The recursion did not converge.")


def payoffs(W, lam, gam, rho, y, past, eta):
    """Equation (2.4)."""
    costs = gam / 2 * (y - past) ** 2 + (1 - gam) / 2 * y**2
    return y * (eta + lam * W @ y + rho * W @ past) - costs


def demeaned(values):
    periods, n = values.shape
    return (np.eye(periods) - 1 / periods) @ values @ (np.eye(n) - 1 / n)


def central_differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in moves], -1) / (2 * step)


class Literal:
    """Equations (2.29) and (2.30) at (lambda, gamma, rho, beta_1, beta_2, gamma_1, rho_1)."""

    def __init__(self, draw, delta):
        wide = draw.panel.data.pivot(index="period", columns="unit")
        self.y, self.x = (wide[name][draw.w.ids].to_numpy() for name in "yx")
        self.W, self.delta, self.eye = draw.w.sparse.toarray(), delta, np.eye(draw.w.n)

    def pair(self, own, near):
        return own * self.eye + near * self.W

    def rule(self, point, Pi=None):
        Pi = self.pair(*point[5:7]) if Pi is None else Pi
        return printed_recursion(self.W, *point[:3], self.delta, Pi)

    def equation(self, point):
        """R, C and what they leave unexplained, with the effects still in it."""
        (_, B, R), C = self.rule(point), self.pair(*point[1:3])
        push = self.x[1:] @ (R @ B @ self.pair(*point[3:5])).T
        return R, C, self.y[1:] @ R.T - self.y[:-1] @ C.T - push

    def residuals(self, point):
        return demeaned(self.equation(point)[2])

    def shocks(self, point):
        return demeaned(self.x[1:] - self.x[:-1] @ self.pair(*point[5:7]).T)

    def lagged(self):
        return np.stack([demeaned(self.x[:-1] @ H.T).ravel() for H in (self.eye, self.W)], -1)

    def loglik(self, point):
        R, _, rest = self.equation(point)
        variances = np.array([np.mean(e**2) for e in (demeaned(rest), self.shocks(point))])
        jacobian = len(rest) * np.linalg.slogdet(R)[1]
        return jacobian - rest.size / 2 * np.sum(np.log(2 * np.pi * variances) + 1)


def point_of(fit):
    return np.concatenate([fit.params, fit.equations["x"].params])
