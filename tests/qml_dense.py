"""The Gaussian likelihood of a spatial panel, written out with nT by nT matrices."""

import numpy as np
from scipy.linalg import null_space


def jacobian(f, point, step=1e-5):
    """Central differences, with the parameter along the first axis."""
    return np.array([(f(point + h) - f(point - h)) / (2 * step) for h in step * np.eye(len(point))])


class DenseModel:
    """A point is (a lambda for each matrix, beta, kappa if `error`, sigma2_unit if random, sigma2).

    Fixed effects are dummies, fitted by GLS. With `rotate` they are removed by Lee and Yu's
    orthonormal transformation instead.
    """

    def __init__(self, y, x, lags, error, effects, rotate=False):
        if rotate:
            f_t, f_n = (
                null_space(np.ones((1, size))) if effects in (kind, "twoways") else np.eye(size)
                for size, kind in zip(y.shape, ["unit", "time"], strict=True)
            )
            y, x, effects = f_t.T @ y @ f_n, np.einsum("ts,tik,ij->sjk", f_t, x, f_n), "none"
            lags = [f_n.T @ w @ f_n for w in lags]
            error = None if error is None else f_n.T @ error @ f_n
        self.periods, self.n = y.shape
        self.y, self.x = y.ravel(), x.reshape(y.size, -1)
        self.lags, self.error, self.effects = lags, error, effects
        self.units = np.tile(np.eye(self.n), (self.periods, 1))
        times = np.eye(self.periods).repeat(self.n, axis=0)
        both = np.hstack([self.units, times[:, 1:]])
        self.dummies = {"unit": self.units, "time": times, "twoways": both}.get(
            effects, both[:, :0]
        )

    def pieces(self, point):
        """The filter, X beta, and the loadings of u on the errors and on the unit effects."""
        q, k, identity = len(self.lags), self.x.shape[1], np.eye(self.n)
        s = identity - sum(c * w for c, w in zip(point, self.lags, strict=False))
        r = identity if self.error is None else identity - point[q + k] * self.error
        errors = np.kron(np.eye(self.periods), np.linalg.inv(r))
        effects = errors @ self.units if self.effects == "spatial_random" else self.units
        return np.kron(np.eye(self.periods), s), self.x @ point[q : q + k], errors, effects

    def moments(self, point, alpha=None):
        """The mean and covariance of y, and the fixed effects."""
        s, mean, errors, effects = self.pieces(point)
        omega = point[-1] * errors @ errors.T
        if "random" in self.effects:
            omega = omega + point[-2] * effects @ effects.T
        if alpha is None:
            weighted = np.linalg.solve(omega, self.dummies).T
            alpha = np.linalg.solve(weighted @ self.dummies, weighted @ (s @ self.y - mean))
        inverse = np.linalg.inv(s)
        return inverse @ (mean + self.dummies @ alpha), inverse @ omega @ inverse.T, alpha

    def loglik(self, point):
        mean, omega, _ = self.moments(point)
        gap = self.y - mean
        return -(np.linalg.slogdet(2 * np.pi * omega)[1] + gap @ np.linalg.solve(omega, gap)) / 2

    def score_forms(self, point):
        """The score is a'(y - mean) + (y - mean)'A(y - mean) + constant; fixed effects go last."""
        _, omega, alpha = self.moments(point)
        inverse, s = np.linalg.inv(omega), self.pieces(point)[0]
        means = jacobian(lambda p: self.moments(p, alpha)[0], point)
        means = np.vstack([means, np.linalg.solve(s, self.dummies).T])
        slopes = jacobian(lambda p: self.moments(p, alpha)[1], point)
        return means @ inverse, inverse @ slopes @ inverse / 2, omega

    def covariance(self, point):
        """The inverse of the expected information."""
        linear, quadratic, omega = self.score_forms(point)
        information, p = linear @ omega @ linear.T, len(point)
        information[:p, :p] += 2 * np.einsum("jab,kba->jk", quadratic @ omega, quadratic @ omega)
        return np.linalg.inv(information)[:p, :p]
