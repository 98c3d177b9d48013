import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coevolution_dense import Dense
from support import asymmetric_weights, permuted, shuffled

import spatialpanel as sp

N, T, DELTA, RHO = 9, 14, 0.9, {"x1": 0.6, "x2": -0.2}
DENSE, PSI = Dense(N), {"income": 0.5, "age": -0.3}
NAMES = ["W(y)", "lag(y)", "income: lag(y)", "age: lag(y)", "x1", "x2"]
SHOCKS = {"noise": 0.08, "common_noise": 0.03, "indicator_noise": 0.2, "correlation": 0.4}
DRAW = sp.simulation.simulate_coevolution(
    DENSE.w, T, adjustment=0.3, feedback=PSI, slopes=[0.1, -0.1], discount=DELTA,
    persistence=list(RHO.values()), seed=0, **SHOCKS, **DENSE.steady,
)  # fmt: skip


def fit(formula=DRAW.formula, panel=DRAW.panel, w=DRAW.w, **changes):
    options = {"discount": DELTA, "indicators": list(PSI), "links": DENSE.links, "order": 1}
    return sp.coevolution_gmm(formula, panel, w, **options | changes)


def edited(**columns):
    return DRAW.panel.with_data(DRAW.panel.data.assign(**columns))


def everything(result):
    feedback = [equation.params.iloc[0] for equation in result.equations.values()]
    return np.r_[result.params.iloc[:2], feedback, result.params.iloc[2:]]


@pytest.fixture(scope="module")
def base():
    return fit()


class Literal:
    """The moments with Kronecker products, as the dissertation writes them."""

    def __init__(self):
        wide = DRAW.panel.data[["y", "x1", "x2", "income", "age"]].to_numpy().reshape(T + 2, N, 5)
        self.data, self.dense = (wide[..., 0], wide[..., 1:3], wide[..., 3:]), Dense(N)
        self.W, self.Jn = DENSE.w.standardize("row").sparse.toarray(), np.eye(N) - 1 / N
        self.J = np.kron(np.eye(T) - 1 / T, self.Jn)
        own = np.concatenate([wide[:-2, :, :1], wide[1:-1, :, 1:3]], axis=-1)
        self.q = self.J @ np.concatenate([own, self.W @ own], axis=-1).reshape(N * T, 6)
        self.M = self.J @ np.kron(np.eye(T), self.W) @ self.J

    def at(self, theta, rhos=(0.6, -0.2)):
        r, A, R = self.dense.residuals(theta, rhos, *self.data, DELTA)
        r = self.J @ r
        return np.r_[r[:, 0] @ self.M @ r[:, 0], (r.T @ self.q).ravel()], r, A, R

    def slopes(self, theta):
        steps = 1e-3 * np.eye(6)
        return np.transpose([(self.at(theta + s)[0] - self.at(theta - s)[0]) / 2e-3 for s in steps])

    def variance(self, r):
        r = r * np.sqrt(N * T / (N - 1) / (T - 1))
        omega, M = r.T @ r / (N * T), self.M
        sigma = np.pad(np.kron(omega, self.q.T @ self.q), (1, 0))
        excess = np.mean(r[:, 0] ** 4) - 3 * omega[0, 0] ** 2
        sigma[0, 0] = omega[0, 0] ** 2 * np.trace(M @ (M + M.T)) + excess * np.sum(np.diag(M) ** 2)
        return sigma, omega

    def mean(self, omega, A, R):
        blocks = [
            [np.linalg.matrix_power(A, s - 1 - t) if s > t else 0 * A for t in range(T)]
            for s in range(T)
        ]
        lagged = np.block(blocks) @ np.kron(np.eye(T), np.linalg.inv(R))
        traces = np.zeros(6)
        traces[[0, 3]] = [
            np.trace(self.J @ np.kron(np.eye(T), H) @ lagged) for H in (np.eye(N), self.W)
        ]
        return np.r_[omega[0, 0] * np.trace(self.M), np.kron(omega[0], traces)]


def test_the_fit_equals_a_literal_implementation():
    literal, result = Literal(), fit(persistence=RHO, foresight=False)
    first = everything(fit(persistence=RHO, quadratic=False, bias_correction=False))
    weight = np.linalg.inv(literal.variance(literal.at(first)[1])[0])
    theta = result.tables["uncorrected"].estimate[NAMES].to_numpy()
    (g, r, A, R), G = literal.at(theta), literal.slopes(theta)
    (sigma, omega), H = literal.variance(r), np.linalg.solve(G.T @ weight @ G, G.T @ weight)
    cov, b = H @ sigma @ H.T, literal.mean(omega, A, R)
    errors = np.sqrt(cov.diagonal())
    assert np.abs(H @ g / errors).max() < 1e-3
    assert np.abs((everything(result) - theta - H @ b) / errors).max() < 1e-3
    assert np.abs((result.tables["covariance"] - cov) / np.outer(errors, errors)).max().max() < 1e-3
    inverse = np.linalg.inv(sigma)
    left = inverse - inverse @ G @ np.linalg.solve(G.T @ inverse @ G, G.T @ inverse)
    assert result.diagnostics["overid"].statistic == pytest.approx((g - b) @ left @ (g - b), 1e-3)
    assert result.diagnostics["overid"].df == 19 - 6


def test_myopic_nl2s_is_two_stage_least_squares_with_changing_weights():
    panel = DRAW.panel.with_data(DRAW.panel.data.query("period <= @T"))
    literal, options = Literal(), {"quadratic": False, "bias_correction": False}
    (y, x, z), result = literal.data, fit(panel=panel, discount=0, **options)
    lag = [DENSE.matrix(z[t], y[t - 1]) @ y[t] for t in range(1, T + 1)]
    X = np.column_stack([np.ravel(lag), y[:T].ravel(), x[1:-1].reshape(-1, 2)])
    fitted = literal.q @ np.linalg.lstsq(literal.q, X, rcond=None)[0]
    expected = np.linalg.solve(fitted.T @ X, fitted.T @ y[1:-1].ravel())
    np.testing.assert_allclose(result.params, expected, atol=1e-7)
    residuals = literal.J @ (y[1:-1].ravel() - X @ expected)
    cov = residuals @ residuals / (N - 1) / (T - 1) * np.linalg.inv(fitted.T @ fitted)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-5)
    last = literal.J @ y[:T].ravel()
    assert result.equations["age"].params.iloc[0] == pytest.approx(
        last @ z[1:-1, :, 1].ravel() / (last @ last)
    )
    np.testing.assert_allclose(result.link_weights()[3].sparse.toarray(), DENSE.matrix(z[3], y[2]))


def test_long_panels_recover_every_parameter():
    dense, gaps = Dense(30, seed=1), []
    for seed in range(3):
        draw = sp.simulation.simulate_coevolution(
            dense.w, 150, interaction=0.08, adjustment=0.3, feedback=PSI, slopes=[0.1, -0.1],
            discount=DELTA, persistence=[0.6, -0.2], seed=seed, **SHOCKS, **dense.steady,
        )  # fmt: skip
        result = fit(draw.formula, *draw, links=dense.links)
        rho = result.tables["persistence"]
        errors = np.r_[result.tables["uncorrected"].std_error, rho.std_error]
        truth = [*draw.truth.values(), 0.6, -0.2]
        gaps.append((np.r_[everything(result), rho.estimate] - truth) / errors)
        assert errors.max() < 0.03 and result.diagnostics["coevolution"].pvalue < 1e-6
        assert result.sigma2 == pytest.approx(0.08**2, rel=0.1)
    assert np.abs(np.mean(gaps, axis=0)).max() < 3 / np.sqrt(3)


def strong_links(foresight):
    w, links = sp.weights.lattice(5, 6), sp.games.LinkFunction(gap_elasticity=0.5, floor=1)
    draw = sp.simulation.simulate_coevolution(
        w, 40, links=links, interaction=0.03, slopes=0.05, noise=0.05, common_noise=0,
        indicator_noise=0.15, actions=pd.Series(3.0, w.ids), foresight=foresight, burn_in=5,
        indicators=pd.DataFrame({"z": 0.0}, w.ids), seed=0,
    )  # fmt: skip
    options = {"discount": 0.95, "indicators": "z", "links": links, "quadratic": False}
    return fit(draw.formula, *draw, foresight=foresight, **options)


def test_agents_without_foresight_are_fitted_by_the_linear_moments():
    result = strong_links(foresight=False)
    errors = result.tables["uncorrected"].std_error
    assert (np.abs(everything(result) - [0.03, 0.2, 0.5, 0.05]) < 3 * errors).all()
    assert "foresight=" in repr(result)


def test_a_trace_of_foresight_too_large_to_correct_is_flagged():
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        strong_links(foresight=True)
    assert any("of first order" in str(warning.message) for warning in caught)


def test_impacts_and_their_errors_match_the_literal_equilibrium():
    result, dense = fit(persistence=RHO), Dense(N)
    dense.y, dense.z = (values[1:-1].mean(axis=0) for values in Literal().data[::2])

    def impacts(theta):
        hessians = dense.hessians(theta[0], theta[1], theta[2:4])
        (A, short, *_), long = dense.solve(hessians, DELTA, 0.6), dense.solve(hessians, DELTA, 1)[1]
        matrices = short, np.linalg.solve(np.eye(N) - A, long), A @ short + 0.6 * short
        return (
            theta[4] / N * np.ravel([[M.trace(), M.sum() - M.trace(), M.sum()] for M in matrices])
        )

    theta = everything(result)
    slopes = np.array([(impacts(theta + s) - impacts(theta - s)) / 2e-3 for s in 1e-3 * np.eye(6)])
    errors = np.sqrt(np.diag(slopes.T @ result.tables["covariance"].to_numpy() @ slopes))
    ours = pd.concat([result.impacts("x1"), result.impulse_response("x1", horizon=1).table[3:]])
    np.testing.assert_allclose(ours.estimate, impacts(theta), rtol=1e-5)
    np.testing.assert_allclose(ours.std_error, errors, rtol=2e-3)
    assert result.equilibrium(0.6).B.trace() * theta[4] / N == pytest.approx(ours.estimate.iloc[0])


def test_estimating_the_persistence_adds_to_the_variance(base):
    stated = fit(persistence=base.tables["persistence"].estimate.to_dict())
    np.testing.assert_allclose(stated.params, base.params, atol=1e-7)
    assert (base.std_errors[["x1", "x2"]] > 1.01 * stated.std_errors[["x1", "x2"]]).all()


def test_order_of_rows_weights_and_terms_does_not_matter(base):
    before = DRAW.panel.data.copy()
    other = fit("y ~ x2 + lag(y) + x1 + W(y)", shuffled(DRAW.panel), permuted(DRAW.w))
    assert list(other.params.index) == ["x2", "lag(y)", "x1", "W(y)"]
    np.testing.assert_allclose(other.params[base.params.index], base.params, atol=1e-7)
    np.testing.assert_allclose(other.std_errors[base.params.index], base.std_errors, rtol=1e-5)
    pd.testing.assert_frame_equal(DRAW.panel.data, before)


@pytest.mark.parametrize("c", [1e8, 1e-8])
def test_units_do_not_matter(base, c):
    data, floors = DRAW.panel.data, {"age": 0.6, "income": 0.8 / c}
    panel = edited(y=c * data.y, x1=data.x1 / c, income=data.income / c)
    other, factors = (
        fit(panel=panel, links=replace(DENSE.links, floor=floors)),
        [c**-0.5, 1, c**-2, 1 / c, c**2, c],
    )
    np.testing.assert_allclose(everything(other) / factors, everything(base), rtol=1e-5)
    np.testing.assert_allclose(other.tstats, base.tstats, rtol=1e-5)
    np.testing.assert_allclose(
        other.impacts().std_error[:6] / c**2, base.impacts().std_error[:6], rtol=1e-5
    )
    for name in ("overid", "coevolution", "feedback"):
        assert other.diagnostics[name].stat == pytest.approx(base.diagnostics[name].stat, rel=1e-5)


def test_a_fit_pickles_and_reports_its_sample(base):
    copy = pickle.loads(pickle.dumps(base))
    pd.testing.assert_frame_equal(copy.impacts(), base.impacts())
    assert base.nobs == len(base.resids) == N * T and "next period's links: 15" in repr(copy)
    assert base.diagnostics["feedback"].df == 2


def test_islands_spaces_in_names_and_no_indicator_work():
    matrix = asymmetric_weights(16).sparse.toarray()
    matrix[0], matrix[:, 0] = 0, 0
    w, links = sp.Weights(matrix, range(16)), sp.games.LinkFunction(gap_elasticity=0.2, floor=1)
    draw = sp.simulation.simulate_coevolution(w, 20, links=links, seed=0)
    panel = draw.panel.with_data(draw.panel.data.rename(columns={"z": "real z", "x": "my x"}))
    options = {"indicators": "real z", "links": links, "persistence": {"my x": 0}}
    named = fit("y ~ W(y) + lag(y) + `my x`", panel, w, cov="cluster", **options)
    assert abs(named.equations["real z"].params.iloc[0] - 0.5) < 0.15
    plain = {"indicators": [], "links": sp.games.LinkFunction()}
    fixed = fit("y ~ W(y) + lag(y)", panel, w, **plain)
    assert not fixed.diagnostics["coevolution"].applicable and np.isfinite(fixed.std_errors).all()


def test_a_trend_without_an_equilibrium_is_an_error_and_no_number():
    growth = np.random.default_rng(0).uniform(0.5, 2, N)[np.arange(N * (T + 2)) % N]
    panel = edited(y=DRAW.panel.data.y + growth * 1.3**DRAW.panel.data.period)
    with pytest.raises(sp.EstimationError, match="no equilibrium"):
        fit(
            "y ~ W(y) + lag(y)",
            panel,
            indicators=[],
            links=sp.games.LinkFunction(),
            quadratic=False,
        )


def test_doubtful_fits_warn():
    data = DRAW.panel.data
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        result = fit(panel=edited(age=data.groupby("unit").x1.cumsum(), income=data.x2), discount=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert "residuals of age are correlated over time" in said and "J test rejects" in said
    assert "Warning: The J test" in repr(result)


EVERYONE = sp.Weights(1 - np.eye(N), DRAW.w.ids)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ W(y) + x1"}, r"needs both W\(y\) and lag\(y\)"),
        ({"formula": DRAW.formula + " + W(x1)"}, r"cannot use W\(x1\)"),
        ({"formula": DRAW.formula + " + W(lag(y))"}, r"cannot use W\(lag\(y\)\)"),
        ({"formula": DRAW.formula + " + x1:x2"}, "cannot use x1:x2"),
        ({"formula": DRAW.formula + " + C(period > 5)"}, "cannot use C"),
        ({"formula": DRAW.formula + " + income"}, "both an indicator and a variable"),
        ({"formula": DRAW.formula + " + I(2 * x1)"}, "collinear with x1"),
        ({"panel": edited(age=1.0)}, "age is absorbed"),
        ({"panel": edited(age=DRAW.panel.data.age.mask(DRAW.panel.data.index == 20))}, "u0002"),
        ({"panel": edited(age=DRAW.panel.data.groupby("unit").y.shift())}, "exactly"),
        ({"panel": edited(y=DRAW.panel.data.y - 2)}, "must therefore be positive"),
        ({"panel": DRAW.panel.with_data(DRAW.panel.data.iloc[1:])}, "balanced"),
        ({"panel": DRAW.panel.with_data(DRAW.panel.data.query("period < 5"))}, "Too few periods"),
        ({"indicators": ["income", "agee"]}, "Did you mean"),
        ({"indicators": None}, "indicators must name"),
        ({"w": sp.PeriodWeights(dict.fromkeys(range(T + 2), DRAW.w))}, "constant over time"),
        ({"instrument_weights": EVERYONE}, "quadratic moment says nothing"),
        ({"instrument_weights": EVERYONE, "quadratic": False}, "[Nn]ot identified|not identify"),
        ({"persistence": {"x3": 0}}, "regressors are x1, x2"),
        ({"persistence": 2}, "between -1 and 1"),
        ({"cov": "sandwich"}, "cov='sandwich'"),
        ({"discount": 1}, "discount"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        fit(**changes)


def test_too_many_units_are_refused_at_once():
    w, rng = sp.weights.circulant(2001), np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([w.ids, range(6)], names=["unit", "period"]).to_frame(False)
    panel = sp.Panel(rows.assign(y=rng.normal(size=len(rows))), "unit", "period")
    with pytest.raises(sp.EstimationError, match="above the limit of 2,000"):
        fit("y ~ W(y) + lag(y)", panel, w)
