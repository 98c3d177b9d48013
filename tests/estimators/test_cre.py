import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp

FORMULA = "y ~ x + W(x) + mean(x) + W(mean(x))"


@pytest.fixture(scope="module")
def draw():
    return sp.simulation.simulate_cre(asymmetric_weights(120), periods=4, feedback=0.5, seed=0)


def arrays(draw):
    n, w = draw.w.n, draw.w.sparse.toarray()
    y, x = (draw.panel.data[name].to_numpy().reshape(-1, n) for name in "yx")
    return y, x, w


def regressors(x, w):
    mean = np.broadcast_to(x.mean(axis=0), x.shape)
    return np.column_stack([v.ravel() for v in (x**0, x, x @ w.T, mean, mean @ w.T)])


def literal_omega(residuals, w, periods):
    """Equation (2.3.6): regress the products of all ordered pairs on the four patterns."""
    ones, n = np.ones((periods, periods)), len(w)
    patterns = [np.kron(ones, p) for p in (np.eye(n), w @ w.T, w + w.T)] + [np.eye(n * periods)]
    pairs = np.column_stack([p.ravel() for p in patterns])
    sigma = np.linalg.lstsq(pairs, np.outer(residuals, residuals).ravel(), rcond=None)[0]
    return (pairs @ sigma).reshape(n * periods, -1), sigma


def literal(y, z, q, w):
    """Both estimators with whole matrices; q=None is GLS. Also the matrix M of footnote 17."""
    periods = len(y) // len(w)
    project = np.eye(len(y)) if q is None else q @ np.linalg.pinv(q)
    omega, sigma = literal_omega(y - z @ np.linalg.pinv(project @ z) @ y, w, periods)
    upper = np.linalg.cholesky(np.linalg.inv(omega)).T
    fitted = project @ upper @ z
    m = np.linalg.pinv(fitted) @ upper
    scale = np.sum((upper @ (y - z @ m @ y)) ** 2) / (len(y) - z.shape[1])
    return m @ y, scale * np.linalg.inv(fitted.T @ fitted), sigma, m, scale


def backward(x):
    return np.tril(np.ones((len(x), len(x)))) / np.arange(1, len(x) + 1)[:, None] @ x


def fit_and_literal(draw, method):
    y, x, w = arrays(draw)
    z = regressors(x, w)
    if method == "gls":
        return sp.cre_gls(FORMULA, *draw), literal(y.ravel(), z, None, w)
    q = np.column_stack([z[:, :3], backward(x).ravel(), backward(x @ w.T).ravel()])
    return sp.cre_iv(FORMULA, *draw, predetermined=["x"]), literal(y.ravel(), z, q, w)


@pytest.mark.filterwarnings("ignore:Weak instruments")
@pytest.mark.parametrize("method", ["gls", "iv"])
def test_equals_the_literal_estimator_and_its_effects(draw, method):
    fit, (params, cov, sigma, m, scale) = fit_and_literal(draw, method)
    np.testing.assert_allclose(fit.params, params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(fit.variances, sigma, rtol=1e-8)

    _, x, w = arrays(draw)
    n, mean, zero = len(w), x.mean(axis=0), np.zeros(len(w))
    shocks = np.diag(np.r_[[sigma[0]] * n, [sigma[1]] * n, [sigma[3]] * x.size])
    shocks[:n, n : 2 * n] = shocks[n : 2 * n, :n] = sigma[2] * np.eye(n)
    eta = np.hstack([np.tile(np.hstack([np.eye(n), w]), (len(x), 1)), np.eye(x.size)])
    own = np.column_stack([zero + 1, zero, zero, mean, zero]), np.eye(n, len(shocks))
    alpha = np.column_stack([zero, zero, zero, zero, mean]), np.eye(n, len(shocks), n)
    kinds = {"own": (np.eye(n), *own), "potential": (np.eye(n), *alpha)}
    kinds |= {"spill_in": (w, *alpha), "spill_out": (np.diag(w.sum(axis=0)), *alpha)}
    for name, (left, a, remainder) in kinds.items():
        error, found = left @ (a @ m @ eta - remainder), fit.unit_effects().loc[name]
        np.testing.assert_allclose(found["estimate"], left @ a @ params, rtol=1e-8)
        variance = scale * np.diag(error @ shocks @ error.T)
        np.testing.assert_allclose(found["std_error"] ** 2, variance, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_a_lagged_response_equals_the_literal_estimator():
    draw = sp.simulation.simulate_cre(asymmetric_weights(120), periods=4, lag=0.4, seed=0)
    y, x, w = arrays(draw)
    z = regressors(x[1:], w)
    extra = [backward(x[1:]), backward(x[1:] @ w.T), x[:-1], x[:-1] @ w.T]
    q = np.column_stack([z, *(v.ravel() for v in extra)])
    params, cov, *_ = literal(y[1:].ravel(), np.column_stack([z, y[:-1].ravel()]), q, w)
    fit = sp.cre_iv(FORMULA + " + lag(y)", *draw, predetermined=[])
    np.testing.assert_allclose(fit.params, params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-8, atol=1e-14)
    assert set(fit.impacts()["run"]) == {"short", "long"}


def us_fit(table):
    printed = sp.datasets.published(f"miranda_2_{table}")
    formula, (panel, w) = (
        "log(gsp) ~ " + " + ".join(printed.index),
        sp.datasets.load("us_productivity"),
    )
    if table == 1:
        return sp.cre_gls(formula, panel, w), printed
    return sp.cre_iv(formula, panel, w, predetermined=["log(pcap)"]), printed


@pytest.mark.filterwarnings("ignore:Weak instruments")
@pytest.mark.parametrize(("table", "tolerance"), [(1, 0.001), (2, 0.005), (3, 0.005)])
def test_reproduces_the_thesis(table, tolerance):
    fit, printed = us_fit(table)
    assert list(fit.params.index) == ["Intercept", *printed.index]
    np.testing.assert_allclose(fit.params[1:], printed["estimate"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(fit.std_errors[1:], printed["std_error"], rtol=0, atol=tolerance)
    statistics = sp.datasets.published("miranda_2_statistics")[f"Table 2.{table}"]
    np.testing.assert_allclose(fit.variances, statistics[:4], rtol=0, atol=1e-4)


def test_finds_the_significant_spillovers_of_the_thesis():
    significant = us_fit(3)[0].unit_effects().query("pvalue < 0.1")
    assert len(significant.loc["potential"]) == 14
    assert list(significant.loc["spill_in"].index) == ["CO", "MT", "TX", "UT"]


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_order_of_rows_and_weights_is_irrelevant(draw):
    for estimator in (sp.cre_gls, lambda *data: sp.cre_iv(*data, predetermined="x")):
        fit, other = (
            estimator(FORMULA, *draw),
            estimator(FORMULA, shuffled(draw.panel), permuted(draw.w)),
        )
        np.testing.assert_allclose(other.params, fit.params, rtol=1e-10)
        np.testing.assert_allclose(other.unit_effects(), fit.unit_effects(), rtol=1e-8)
        assert pickle.loads(pickle.dumps(fit)).unit_effects().equals(fit.unit_effects())


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_the_symmetric_filter_ignores_the_labels(draw):
    names = dict(zip(draw.w.ids, draw.w.ids[::-1], strict=True))
    panel = draw.panel.with_data(draw.panel.data.assign(unit=lambda d: d.unit.map(names)))
    relabelled = panel, sp.Weights(draw.w.sparse, draw.w.ids[::-1])
    a, b = (
        sp.cre_iv(FORMULA, *x, predetermined=["x"], root="symmetric") for x in (draw, relabelled)
    )
    np.testing.assert_allclose(a.params, b.params, rtol=1e-8)


def test_residuals_and_predictions_agree(draw):
    fit = sp.cre_gls(FORMULA, *draw)
    np.testing.assert_allclose(fit.predict(), fit.fitted_values)


def test_a_boundary_is_constrained_and_reported():
    w, binding = sp.weights.lattice(8).standardize(), 0
    for seed in range(8):
        draw = sp.simulation.simulate_cre(w, variances=(1, 0, 0, 1), seed=seed)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            fit = sp.cre_gls(FORMULA, *draw)
        own, potential, covariance, _ = fit.variances
        assert min(own, potential) >= 0 and covariance**2 <= own * potential * (1 + 1e-12)
        assert bool(raised) == ("boundary" in fit.summary())
        binding += bool(raised)
    assert binding


def test_large_systems_give_the_same_solution():
    from spatialpanel.estimators.cre_model import effect_covariance
    from spatialpanel.estimators.cre_variances import Components, solve_between

    w, s = sp.weights.lattice(50).standardize(), np.array([[2, 0.5], [0.5, 1]])
    b = np.random.default_rng(0).normal(size=(w.n, 2))
    x = solve_between(w, Components(s, 0.3, False), 6, b)
    np.testing.assert_allclose(effect_covariance(w, s) @ x + 0.05 * x, b, atol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="Reads the peak memory in Linux's units.")
def test_ten_thousand_units_fit_in_a_gigabyte():
    code = """
import spatialpanel as sp
draw = sp.simulation.simulate_cre(sp.weights.lattice(100).standardize(), periods=10, seed=0)
fit = sp.cre_gls(draw.formula, *draw)
fit.unit_effects()
assert all(abs(fit.params[x] - draw.truth[x]) < 4 * fit.std_errors[x] for x in fit.params.index)
print([x for x in open("/proc/self/status") if x.startswith("VmHWM")][0].split()[1])
"""
    peak = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    assert int(peak) < 1_000_000


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ W(y) + x", "sp.cre_qml"),
        ("y ~ lag(y) + x", "sp.cre_iv"),
        ("y ~ x + area + mean(area)", "area does not vary over time"),
        ("y ~ x + W(mean(x)) + mean(W(x))", "collinear"),
    ],
)
def test_refuses_terms_by_name(draw, formula, message):
    panel = draw.panel.with_data(draw.panel.data.assign(area=lambda d: d.unit.str[1:].astype(int)))
    with pytest.raises(sp.FormulaError, match=message):
        sp.cre_gls(formula, panel, draw.w)


def test_refuses_too_few_units_and_unknown_predetermined_variables(draw):
    tiny = sp.simulation.simulate_cre(asymmetric_weights(3, links=1), periods=9, seed=0)
    with pytest.raises(sp.EstimationError, match="Too few units"):
        sp.cre_gls(FORMULA, *tiny)
    with pytest.raises(sp.FormulaError, match=r"predetermined names xx.*Did you mean 'x'"):
        sp.cre_iv(FORMULA, *draw, predetermined=["xx"])


@pytest.mark.filterwarnings("ignore:Weak instruments", "ignore:The covariance of the two")
def test_categories_quoted_names_and_arithmetic(draw):
    rng = np.random.default_rng(0)
    data = draw.panel.data.assign(
        g=lambda d: rng.choice(list("abc"), len(d)), z=lambda d: rng.uniform(1, 2, len(d))
    )
    panel = draw.panel.with_data(data.rename(columns={"x": "my x"}))
    formula = "y ~ `my x` + mean(`my x`) + W(mean(`my x` / z)) + g + W(mean(g)) + C(period) + z:g"
    fit = sp.cre_iv(formula, panel, draw.w, predetermined=["`my x`"])
    assert list(fit.tables["first_stage"].index) == ["mean(`my x`)", "W(mean(`my x` / z))"]
    received = draw.w.lag(fit.unit_effects().loc["potential", "estimate"].to_numpy())
    block = [j for j, name in enumerate(fit.params.index) if name.startswith("W(mean")]
    np.testing.assert_allclose(received, fit.design.x[0][:, block] @ fit.params.iloc[block])


def test_backward_means_of_a_lagged_variable_leave_out_its_current_value():
    rng, w = np.random.default_rng(0), sp.weights.lattice(22).standardize()
    shocks = rng.normal(size=(7, w.n))
    x = rng.normal(size=w.n) + rng.normal(size=shocks.shape) + shocks
    effects = 0.5 * x[:-1].mean(axis=0) + rng.normal(size=w.n) + w.lag(rng.normal(size=w.n))
    panel = panel_of(w.ids, y=np.roll(x, 1, axis=0) + effects + shocks, x=x)
    fit = sp.cre_iv("y ~ lag(x) + mean(lag(x))", panel, w, predetermined=["lag(x)"])
    assert (abs(fit.params - [0, 1, 0.5]) < 3.5 * fit.std_errors).all()


def test_refuses_a_predetermined_mean_inside_a_function(draw):
    with pytest.raises(sp.FormulaError, match=r"I\(x - mean\(x\)\) holds the mean"):
        sp.cre_iv("y ~ I(x - mean(x)) + mean(x)", *draw, predetermined=["x"])


def test_functions_of_means_are_part_of_the_effects(draw):
    doubled = sp.cre_gls("y ~ x + W(x) + I(2 * mean(x)) + W(I(2 * mean(x)))", *draw)
    expected = sp.cre_gls(FORMULA, *draw).unit_effects()
    np.testing.assert_allclose(doubled.unit_effects(), expected, rtol=1e-8)


def test_time_effects_are_left_out_of_the_joint_tests(draw):
    fit = sp.cre_gls(FORMULA + " + C(period)", *draw)
    test = fit.diagnostics["joint x"]
    assert (test.statistic, test.df) == (pytest.approx(fit.tstats["x"] ** 2), 1)
