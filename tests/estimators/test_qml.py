import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from qml_dense import DenseModel, jacobian
from scipy import sparse
from scipy.linalg import null_space
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp
from spatialpanel.estimators import qml_random
from spatialpanel.estimators.qml_dynamic import unit_effect_bias
from spatialpanel.estimators.qml_likelihood import read_model
from spatialpanel.estimators.qml_static import Approach, Filters, local_score
from spatialpanel.inputs.design import build_design
from spatialpanel.numerics import determinants, scores, traces

simulate = sp.simulation.simulate_spatial_panel
EFFECTS = ["none", "unit", "time", "twoways", "random", "spatial_random"]


def uneven(n, seed):
    """Asymmetric weights with unequal row sums and an island."""
    w = asymmetric_weights(n, seed, standardize=False)
    return sp.Weights(w.sparse.toarray() * (np.arange(n) > 0)[:, None] / 2, w.ids)


def dense_model(fit, error, rotate=False):
    """The literal model of a fit whose spatial lags come first, and the fit's point in it."""
    design = fit.design
    lags = [j for j, c in enumerate(design.columns) if c.is_response and not c.lag]
    rest = [j for j in range(len(design.columns)) if j not in lags]
    matrices = [design.weights[design.columns[j].matrices[0]].sparse.toarray() for j in lags]
    m = None if error is None else error.sparse.toarray()
    model = DenseModel(design.y, design.x[..., rest], matrices, m, fit.options["effects"], rotate)
    order = [*lags, *rest, *[len(design.columns)] * (error is not None)]
    return model, np.append(fit.params.iloc[order], fit.variances), order


def assert_is_dense_maximum(fit, error, rotate=False):
    model, point, order = dense_model(fit, error, rotate)
    covariance = model.covariance(point)
    assert fit.loglik == pytest.approx(model.loglik(point), abs=1e-8)
    assert np.abs(covariance @ jacobian(model.loglik, point)).max() < 1e-6
    k = len(order)
    np.testing.assert_allclose(fit.cov.iloc[order, order], covariance[:k, :k], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("terms", ["lag", "error", "both", "neither"])
def test_direct_approach_is_the_dense_likelihood(effects, terms):
    w, m = uneven(16, 1), uneven(16, 2)
    draw = simulate(w, 4, durbin=[0.5], effects=effects, seed=3)
    formula = "y ~ " + "W(y) + " * (terms in ("lag", "both")) + "x1 + x2 + W(x1)"
    error = m if terms in ("error", "both") else None
    fit = sp.qml(formula, draw.panel, w, effects=effects, error=error, bias_correction=False)
    assert_is_dense_maximum(fit, error)


@pytest.mark.parametrize("effects", ["unit", "time", "twoways"])
@pytest.mark.parametrize("scale", [1, 7])
def test_transformation_is_the_dense_rotated_likelihood(effects, scale):
    w, m = asymmetric_weights(16, 1), asymmetric_weights(16, 2)
    draw = simulate(w, 5, effects=effects, seed=3)
    w = sp.Weights(scale * w.sparse, w.ids)
    fit = sp.qml(draw.formula, draw.panel, w, effects=effects, error=m)
    assert fit.details["Bias correction"] == "Lee-Yu transformation"
    assert_is_dense_maximum(fit, m, rotate=True)


@pytest.mark.parametrize(
    ("effects", "rotate"), [("twoways", True), ("unit", False), ("random", False)]
)
def test_several_matrices(effects, rotate):
    w = {"near": asymmetric_weights(20, 1), "far": asymmetric_weights(20, 2)}
    draw = simulate(w["near"], 4, spatial_lag=0.85, effects=effects, seed=0)
    formula = "y ~ near(y) + x1 + far(y) + x2"
    fit = sp.qml(formula, draw.panel, w, effects=effects, error=w["far"], bias_correction=rotate)
    assert_is_dense_maximum(fit, w["far"], rotate)


def test_cross_section_needs_no_option():
    w = uneven(60, 0)
    data = simulate(w, 1, effects="none", seed=0).panel.data
    fit = sp.qml("y ~ W(y) + x1 + x2", sp.Panel(data, "unit"), w)
    assert fit.options["effects"] == "none" and "Intercept" in fit.params
    assert_is_dense_maximum(fit, None)


@pytest.mark.parametrize("effects", ["unit", "twoways"])
def test_dynamic_correction_is_the_literal_one(effects):
    w, periods = asymmetric_weights(14, 1), 8
    draw = simulate(w, periods, time_lag=0.3, diffusion=-0.1, slopes=[1], effects=effects, seed=0)
    fit = sp.qml(draw.formula, draw.panel, w, effects=effects)
    f = null_space(np.ones((1, 14))) if effects == "twoways" else np.eye(14)
    star, n = f.T @ w.sparse @ f, f.shape[1]
    x = np.einsum("tik,ij->tjk", fit.design.x[..., 1:], f)
    model, point = DenseModel(fit.design.y @ f, x, [star], None, "unit"), [*fit.params, fit.sigma2]
    for _ in range(12):
        point = point + model.covariance(point) @ jacobian(model.loglik, point)
    lam, gamma, rho, _, sigma2 = point
    inverse = np.linalg.inv(np.eye(n) - lam * star)
    a = inverse @ (gamma * np.eye(n) + rho * star)
    m = np.linalg.solve(np.eye(n) - a, inverse)
    phi = [np.trace(star @ (a @ m + inverse)), np.trace(m), np.trace(star @ m), 0, n / (2 * sigma2)]
    np.testing.assert_allclose(
        [*fit.params, fit.sigma2], point + model.covariance(point) @ phi, atol=1e-6
    )
    assert fit.loglik == pytest.approx(model.loglik(point))


def test_expected_score_of_direct_time_effects_is_exact():
    """The concentrated score is quadratic in the errors, so unit vectors give its expectation."""
    n, theta = 10, np.array([0.4, 1.0, 0.3])
    w, m = uneven(n, 1), uneven(n, 2)
    x, point = np.random.default_rng(0).normal(size=(1, n, 1)), np.append(theta, 1.0)
    dense, error = w.sparse.toarray(), m.sparse.toarray()
    gradients = []
    for shock in np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]):
        u = np.linalg.solve(np.eye(n) - 0.3 * error, shock)
        y = np.linalg.solve(np.eye(n) - 0.4 * dense, x[0, :, 0] + 2 + u)[None]
        gradients.append(jacobian(DenseModel(y, x, [dense], error, "time").loglik, point))
    panel = simulate(w, 3, seed=0).panel
    design = sp.qml("y ~ W(y) + x1", panel, w, effects="time").design
    score = local_score(read_model(design, "time", m), Approach(3, False), theta, 1.0).score
    np.testing.assert_allclose(score.expected, 3 * np.mean(gradients, axis=0), atol=1e-6)


@pytest.mark.parametrize("effects", ["none", "twoways"])
def test_sandwich_is_the_dense_one(effects):
    w, m, periods = asymmetric_weights(12, 1), asymmetric_weights(12, 2), 5
    draw = simulate(w, periods, effects=effects, errors="gamma", seed=1)
    fit = sp.qml(draw.formula, draw.panel, w, effects=effects, error=m, cov="sandwich")
    model, point, order = dense_model(fit, m, rotate=True)
    linear, quadratic, _ = model.score_forms(point)
    s, _, errors, _ = model.pieces(point)
    loading = np.linalg.solve(s, errors)
    if effects == "twoways":
        loading = loading @ np.kron(*(null_space(np.ones((1, size))) for size in (periods, 12))).T
    u = fit.resids.unstack("unit").to_numpy()
    shape = scores.error_cumulants(u - point[-2] * m.lag(u), fit.sigma2, effects)
    diagonal = np.einsum("jii->ij", loading.T @ quadratic @ loading)
    excess, inverse = (
        scores.excess_variance((linear @ loading).T, diagonal, *shape),
        model.covariance(point),
    )
    expected = (inverse + inverse @ excess @ inverse)[:-1, :-1]
    np.testing.assert_allclose(fit.cov.iloc[order, order], expected, rtol=1e-5, atol=1e-9)
    assert not np.allclose(expected, inverse[:-1, :-1], rtol=1e-3)


@pytest.mark.parametrize("effects", ["random", "spatial_random"])
def test_random_effects_excess_is_the_dense_one(effects, monkeypatch):
    w, m, periods = uneven(12, 1), uneven(12, 2), 3
    draw = simulate(w, periods, effects=effects, seed=1)
    fit = sp.qml("y ~ W(y) + x1 - 1", draw.panel, w, effects=effects, error=m)
    model, point, _ = dense_model(fit, m)
    tau = periods * point[-2] / point[-1]
    linear, quadratic, _ = model.score_forms(point)
    s, _, *loadings = model.pieces(point)
    excess = 0
    for loading, shape in zip(loadings, [(1.0, 3.0), (-2.0, 5.0)], strict=True):
        loading = np.linalg.solve(s, loading)
        diagonal = np.einsum("jii->ij", loading.T @ quadratic @ loading)
        excess = excess + scores.excess_variance((linear @ loading).T, diagonal, *shape)
    monkeypatch.setattr(qml_random, "error_cumulants", lambda *_: (1.0, 3.0))
    monkeypatch.setattr(qml_random, "attainable", lambda *_: (-2.0, 5.0))
    ours, theta = read_model(fit.design, effects, m), fit.params.to_numpy()
    between = qml_random.Between(ours, Filters(ours, theta), tau, fit.sigma2)
    found = qml_random.random_score(ours, between, fit.design.y - fit.design.x @ theta[:2], True)
    inverse = model.covariance(point)
    expected = inverse + inverse @ excess @ inverse
    np.testing.assert_allclose(scores.sandwich(*found[:2])[:3, :3], expected[:3, :3], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"spatial_error": 0.4}, {"effects": "twoways"}),
        ({"spatial_error": -0.4}, {"effects": "random", "cov": "sandwich"}),
        ({"spatial_error": 0.4}, {"effects": "spatial_random"}),
        ({"time_lag": 0.3, "diffusion": 0.1, "spatial_error": 0.3}, {"effects": "twoways"}),
    ],
)
def test_recovers_the_truth_on_uneven_weights(model, options):
    w = uneven(100, 0)
    draw = simulate(w, 30, effects=options["effects"], errors="gamma", seed=0, **model)
    fit = sp.qml(draw.formula, draw.panel, w, error=w, **options)
    gaps = ((fit.params - pd.Series(draw.truth)) / fit.std_errors).dropna()
    assert len(gaps) >= 4 and (gaps.abs() < 3.5).all()
    assert fit.sigma2 == pytest.approx(1, abs=0.15)
    assert ("analytic 1/n" in fit.details["Bias correction"]) == (options["effects"] == "twoways")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ W(y) + x1 + W(x1)", {"effects": "twoways", "cov": "sandwich"}),
        ("y ~ W(y) + x1", {"effects": "random"}),
        ("y ~ W(y) + lag(y) + lag(y, 2) + W(lag(y)) + x1", {}),
    ],
)
def test_order_and_scale_change_nothing(formula, options):
    w = uneven(25, 0)
    panel = simulate(w, 10, time_lag=0.2, seed=0).panel
    before = panel.data.copy()
    fit = sp.qml(formula, panel, w, error=w, **options)
    scaled = shuffled(panel.with_data(before.assign(y=before.y * 1e8, x1=before.x1 * 1e-8)))
    other = permuted(sp.Weights(1e-8 * w.sparse, w.ids))
    again = sp.qml(formula, scaled, other, error=other, **options)
    np.testing.assert_allclose(again.tstats, fit.tstats, rtol=0, atol=1e-5)
    assert again.params["W(y)"] == pytest.approx(1e8 * fit.params["W(y)"], rel=1e-6)
    assert pickle.loads(pickle.dumps(fit)).impacts().equals(fit.impacts())
    pd.testing.assert_frame_equal(panel.data, before)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"spatial_lag": 0.95, "slopes": [0.1]}, {"effects": "twoways"}),
        ({"spatial_lag": 0.5, "spatial_error": -0.5}, {"cov": "sandwich"}),
        ({"spatial_lag": 0, "spatial_error": 0.6}, {"effects": "random"}),
        ({"time_lag": 0.4, "diffusion": -0.1}, {}),
    ],
)
def test_large_method_agrees_with_the_exact_one(model, options, monkeypatch):
    points = np.random.default_rng(0).random((400, 2))
    w = sp.weights.knn(points, 4, metric="planar").standardize("row")
    draw = simulate(w, 8, effects=options.get("effects", "unit"), seed=0, **model)

    def fit():
        fresh = sp.Weights(w.sparse, w.ids)
        error = fresh if "spatial_error" in model else None
        return sp.qml(draw.formula, draw.panel, fresh, error=error, **options)

    exact = fit()
    monkeypatch.setattr(determinants, "EXACT_LIMIT", 100)
    monkeypatch.setattr(traces, "EXACT_LIMIT", 100)
    large = fit()
    assert (((large.params - exact.params) / exact.std_errors).abs() < 5e-3).all()
    np.testing.assert_allclose(large.std_errors, exact.std_errors, rtol=5e-3)
    assert large.loglik == pytest.approx(exact.loglik, abs=1e-4)
    assert "probes" not in str(exact.summary())


def test_estimated_traces_are_reproducible_and_declared(capsys):
    w = sp.weights.lattice(35).standardize("row")
    draw = simulate(w, 3, seed=0)
    fit = sp.qml(draw.formula, draw.panel, w)
    assert capsys.readouterr().err == ""
    again = sp.qml(draw.formula, shuffled(draw.panel), permuted(w), progress=True)
    assert "factorising" in capsys.readouterr().err
    assert "probes" in str(fit.summary())
    pd.testing.assert_frame_equal(fit.tidy(), again.tidy(), rtol=1e-10)


def test_weights_without_cycles():
    """Each unit looks only upstream, so the Jacobian is one and the fit is least squares."""
    w = sp.Weights(sparse.eye_array(30, k=1), range(30))
    draw = simulate(w, 5, spatial_lag=1.1, effects="none", seed=0)
    fit = sp.qml(draw.formula, draw.panel, w, effects="none")
    x, y = fit.design.x.reshape(150, -1), fit.design.y.ravel()
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, y, rcond=None)[0], atol=1e-6)


def test_effects_and_residuals_add_up():
    w = asymmetric_weights(30)
    draw = simulate(w, 20, effects="twoways", seed=0)
    fit = sp.qml(draw.formula, draw.panel, w, effects="twoways")
    unit, time = (fit.fixed_effects()[kind].to_numpy() for kind in ("unit", "time"))
    fitted = fit.design.x @ fit.params.to_numpy() + unit + time[:, None]
    np.testing.assert_allclose(fit.fitted_values.unstack("unit"), fitted, atol=1e-10)
    assert np.corrcoef(unit, draw.latent["unit_effects"])[0, 1] > 0.9


def test_stability_test_is_the_one_sided_wald_test():
    w = asymmetric_weights(30)
    draw = simulate(w, 20, time_lag=0.4, diffusion=0.1, seed=0)
    fit = sp.qml(draw.formula, draw.panel, w)
    wald, test = fit.wald_test("W(y) + lag(y) + W(lag(y)) = 1"), fit.diagnostics["stability"]
    assert test.statistic == pytest.approx(np.sqrt(wald.statistic))
    assert test.pvalue == pytest.approx(wald.pvalue / 2)
    scaled = sp.qml(draw.formula, draw.panel, sp.Weights(3 * w.sparse, w.ids))
    assert scaled.diagnostics["stability"].statistic == pytest.approx(test.statistic)


def test_explosive_estimates_are_left_uncorrected():
    w = asymmetric_weights(30)
    draw = simulate(w, 20, spatial_lag=0.1, time_lag=1.05, burn_in=0, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        fit, direct = (
            sp.qml(draw.formula, draw.panel, w, bias_correction=b) for b in (True, False)
        )
    assert "not corrected" in fit.warnings[0] and "not stable" in fit.warnings[1]
    assert fit.params.equals(direct.params)


def test_variance_on_its_boundary_gives_the_pooled_fit():
    w, rng = asymmetric_weights(30), np.random.default_rng(0)
    x, e = rng.normal(size=(2, 5, 30))
    panel = panel_of(w.ids, x=x, y=x + e - e.mean(axis=0))
    with pytest.warns(sp.SpatialPanelWarning, match="boundary"):
        fit = sp.qml("y ~ W(y) + x", panel, w, effects="random")
    pooled = sp.qml("y ~ W(y) + x", panel, w, effects="none")
    assert fit.variances["sigma2_unit"] == 0
    pd.testing.assert_frame_equal(fit.tidy(), pooled.tidy(), atol=1e-6)


def test_two_equal_peaks_are_reported():
    """With one matrix and no regressors, the lag and the error can swap roles."""
    w = sp.weights.lattice(10).standardize("row")
    draw = simulate(w, 10, spatial_lag=0.7, spatial_error=-0.5, slopes=[], seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="second peak"):
        sp.qml(draw.formula, draw.panel, w, error=w)


W = asymmetric_weights(12)
PANEL = simulate(W, 6, seed=0).panel
EVERYONE = sp.Weights(1 - np.eye(12), W.ids)


def rows(query):
    return sp.Panel(PANEL.data.query(query), "unit", "period", step=1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"panel": rows("index != 3")}, sp.DataError, "balanced.*sp.iv"),
        ({"w": sp.PeriodWeights(dict.fromkeys(range(6), W))}, sp.WeightsError, "sp.iv"),
        ({"error": sp.PeriodWeights(dict.fromkeys(range(6), W))}, sp.WeightsError, "sp.iv"),
        ({"error": True}, sp.WeightsError, "error=w"),
        ({"error": sp.Weights(np.zeros((12, 12)), W.ids)}, sp.WeightsError, "no links"),
        ({"panel": rows("period < 1")}, sp.DataError, "Too few periods"),
        ({"panel": rows("period < 3"), "formula": "y ~ lag(y)"}, sp.DataError, "Too few periods"),
        ({"panel": rows("period != 2"), "formula": "y ~ lag(y)"}, sp.DataError, "gap after 1"),
        ({"formula": "y ~ lag(y)", "effects": "random"}, sp.FormulaError, "cre_qml"),
        ({"formula": "y ~ W(y):x1"}, sp.FormulaError, "sp.iv"),
        ({"formula": "y ~ W(W(y))"}, sp.FormulaError, "sp.iv"),
        ({"formula": "y ~ 1"}, sp.FormulaError, "no coefficient"),
        ({"formula": "y ~ W(y) + mean(x1)"}, sp.FormulaError, "absorbed"),
        ({"formula": "y ~ W(y) + x1 + I(2 * x1)"}, sp.FormulaError, "collinear"),
        ({"formula": "I(x1 + x2) ~ x1 + x2"}, sp.EstimationError, "exactly"),
        ({"w": EVERYONE, "effects": "twoways"}, sp.EstimationError, "exactly"),
        (
            {"error": EVERYONE, "effects": "time", "bias_correction": False},
            sp.EstimationError,
            "boundary",
        ),
        ({"error": EVERYONE, "effects": "time"}, sp.EstimationError, "spatial_error"),
        ({"cov": "robust"}, sp.SpatialPanelError, "inconsistent"),
        ({"effects": "twoway"}, sp.SpatialPanelError, "Did you mean 'twoways'"),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        sp.qml(**{"formula": "y ~ W(y) + x1", "panel": PANEL, "w": W} | change)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(qml_random, "MAX_FILTERED_UNITS", 10)
    with pytest.raises(sp.EstimationError, match="spatial_random"):
        sp.qml("y ~ x1", PANEL, effects="random", error=W)
    monkeypatch.setattr("spatialpanel.estimators.qml.MAX_UNITS", 10)
    with pytest.raises(sp.EstimationError, match="above the limit"):
        sp.qml("y ~ x1", PANEL)


def test_a_hub_gets_exact_traces_or_a_warning(monkeypatch):
    """All units look to the first, which is the case where probes settle slowly."""
    n = 1100
    hub = sparse.coo_array((np.ones(n - 1), (np.arange(1, n), np.zeros(n - 1))), (n, n))
    w = sp.Weights(hub + sparse.eye_array(n, k=1), range(n)).standardize("row")
    draw = simulate(w, 3, seed=0)
    assert "probes" not in str(sp.qml(draw.formula, draw.panel, w).summary())
    monkeypatch.setattr(traces, "_BUDGET", 100_000)
    with pytest.warns(sp.SpatialPanelWarning, match="probes"):
        sp.qml(draw.formula, draw.panel, w)


def test_the_summary_counts_the_transformed_observations():
    fits = [sp.qml("y ~ W(y) + x1", PANEL, W, effects=e) for e in ("unit", "twoways", "none")]
    labels = ["of 60 transformed observations", "of 55 transformed observations", "direct"]
    assert [fit.details["Likelihood"] for fit in fits] == labels


def test_random_effects_need_a_response_that_varies_over_time():
    still = PANEL.with_data(PANEL.data.assign(y=PANEL.data.groupby("unit").y.transform("mean")))
    with pytest.raises(sp.DataError, match="does not vary over time"):
        sp.qml("y ~ W(y) + x1", still, W, effects="random")


@pytest.mark.parametrize(
    ("time_lag", "diffusion", "edge"),
    [(0.55, -0.4, "lag(y) - W(y) - W(lag(y)) = 1"), (-0.55, -0.3, "W(y) - lag(y) - W(lag(y)) = 1")],
)
def test_stability_test_looks_at_the_root_nearest_the_edge(time_lag, diffusion, edge):
    w = sp.weights.lattice(5).standardize()
    draw = simulate(w, 40, spatial_lag=0.05, time_lag=time_lag, diffusion=diffusion, seed=0)
    fit = sp.qml(draw.formula, *draw)
    assert fit.diagnostics["stability"].statistic ** 2 == pytest.approx(
        fit.wald_test(edge).statistic
    )


@pytest.mark.parametrize("with_error", [False, True])
def test_the_overall_mean_counts_once_in_the_direct_dynamic_correction(with_error):
    """Against the literal trace of the projection on the unit effects less the overall mean."""
    n, periods, (lam, gamma, kappa) = 6, 300, (0.2, 0.3, 0.3 * with_error)
    w, m = uneven(n, 1), uneven(n, 2)
    panel = simulate(w, 6, seed=0).panel
    design = build_design("y ~ W(y) + lag(y)", panel, w, estimator="qml", absorb_intercept=True)
    theta = np.array([lam, gamma, kappa][: 2 + with_error])
    found = unit_effect_bias(
        read_model(design, "twoways", m if with_error else None), theta, 1, False
    )

    dense, error, back = w.sparse.toarray(), m.sparse.toarray(), np.eye(periods, k=-1)
    spatial, past = np.kron(np.eye(periods), dense), np.kron(back, np.eye(n))
    b = np.eye(n) - kappa * error
    big = np.kron(np.eye(periods), b)
    ones = b.sum(axis=1, keepdims=True)
    away = np.kron(
        np.full((periods, periods), 1 / periods), np.eye(n) - ones @ np.linalg.pinv(ones)
    )
    response = np.linalg.inv(big @ (np.eye(n * periods) - lam * spatial - gamma * past))
    maps = [big @ spatial @ response, big @ past @ response]
    maps += [np.kron(np.eye(periods), error @ np.linalg.inv(b))] * with_error
    literal = [np.sum(away * x) for x in maps] + [np.trace(away) / 2]
    np.testing.assert_allclose(found, literal, rtol=0.01, atol=0.005)  # the rest is of order 1/T
