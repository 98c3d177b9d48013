import pickle

import numpy as np
import pandas as pd
import pytest
from cre_dynamic_dense import assert_maximum, covariance, loglik
from support import asymmetric_weights, permuted, shuffled

import spatialpanel as sp
from spatialpanel.estimators import cre_likelihood, cre_sandwich
from spatialpanel.estimators.cre_nested import effects_model
from spatialpanel.estimators.cre_paths import fitted_dynamics
from spatialpanel.estimators.cre_qml import likelihood_of
from spatialpanel.estimators.cre_search import Point, best_fit, concentrated_slopes

simulate = sp.simulation.simulate_cre_dynamic
either_side = pytest.mark.filterwarnings("ignore:The covariance of the unit effects")
W = asymmetric_weights(60, links=2)
MATRIX = W.sparse.toarray()


@pytest.fixture(scope="module")
def draw():
    return simulate(W, 3, diffusion=-0.1, variances=(4, 8), correlation=0, seed=0)


@pytest.fixture(scope="module")
def fit(draw):
    return sp.cre_qml(draw.formula, *draw)


def variances_of(fit):
    return fit.variances.reindex(["own", "own_potential", "potential", "sigma2"], fill_value=0)


def test_the_oecd_likelihood_peaks_at_its_reference_value():
    y, x = "log(gdp_per_worker)", ["log(worker_growth + 0.05)", "log(invest_share)"]
    terms = [s.format(v) for s in ("{}", "W({})", "mean({})", "W(mean({}))") for v in x]
    formula = " + ".join([f"{y} ~ W({y}) + lag({y})", *terms])
    with pytest.warns(sp.SpatialPanelWarning, match="boundary"):
        fit = sp.cre_qml(formula, *sp.datasets.load("oecd_growth"), time_effects=True)
    assert fit.loglik == pytest.approx(227.6005, abs=5e-5)
    np.testing.assert_allclose(fit.params[1:5], [-0.0109, 0.9054, -0.2141, 0.1697], atol=5e-5)
    assert fit.sigma2 == pytest.approx(0.0046, abs=5e-5)
    assert "exogenous" in str(fit) and "boundary" in str(fit)


def test_the_fit_is_the_literal_maximum_with_its_curvature(fit):
    design, table = fit.design, fit.tables["variances"].loc[variances_of(fit).index]
    errors = np.append(fit.std_errors, table["std_error"])
    cov = assert_maximum(
        fit,
        lambda p: loglik(design.y, design.x, MATRIX, p[:-4], p[1], p[-4:]),
        np.append(fit.params, table["estimate"]),
        3e-4 * errors,
    )
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), errors, rtol=1e-4)


def test_proportional_contagion_is_the_literal_maximum():
    draw = simulate(W, 3, dynamic=None, variances=(2, 0.5), correlation=1, seed=1)
    fit = sp.cre_qml(draw.formula, *draw, contagion="proportional")
    table = fit.tables["variances"].loc[["own", "sigma2", "ratio"]]

    def literal(p):
        own, sigma2, a = p[-3:]
        b, variances = np.append(p[:-3], a * p[-4]), (own, a * own, a * a * own, sigma2)
        return loglik(fit.design.y, fit.design.x, MATRIX, b, p[1], variances)

    errors = np.append(fit.std_errors[:-1], table["std_error"])
    cov = assert_maximum(fit, literal, np.append(fit.params[:-1], table["estimate"]), 3e-4 * errors)
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), errors, rtol=1e-4)


def test_without_contagion_it_is_the_random_effects_spatial_lag_model(draw):
    ours = sp.cre_qml("y ~ W(y) + x + mean(x)", *draw, contagion="none")
    other = sp.qml("y ~ W(y) + x + mean(x)", *draw, effects="random")
    np.testing.assert_allclose(ours.params, other.params, atol=1e-5)
    assert ours.loglik == pytest.approx(other.loglik, abs=1e-7)


def test_time_effects_equal_dummies(draw):
    absorbed = sp.cre_qml(draw.formula, *draw, time_effects=True)
    dummies = sp.cre_qml(draw.formula + " + C(period)", *draw)
    terms = absorbed.params.index[1:]
    np.testing.assert_allclose(absorbed.params[terms], dummies.params[terms], atol=1e-7)
    np.testing.assert_allclose(absorbed.std_errors[terms], dummies.std_errors[terms], rtol=1e-6)
    np.testing.assert_allclose(absorbed.predict(), dummies.predict(), atol=1e-6)
    assert absorbed.aic == pytest.approx(dummies.aic)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_order_and_units_of_measurement_change_nothing(draw, fit, scale):
    data = draw.panel.data.assign(y=lambda d: d["y"] * scale, x=lambda d: d["x"] / scale)
    w = sp.Weights(W.sparse * 1000, W.ids)
    other = sp.cre_qml(draw.formula, shuffled(draw.panel.with_data(data)), permuted(w))
    np.testing.assert_allclose(other.tstats, fit.tstats, atol=1e-5)
    assert other.loglik + fit.nobs * np.log(scale) == pytest.approx(fit.loglik, abs=1e-7)


def test_the_sparse_route_equals_the_dense_one(monkeypatch):
    draw = simulate(asymmetric_weights(130, links=2), 3, seed=2)
    dense = sp.cre_qml(draw.formula, *draw)
    monkeypatch.setattr(cre_likelihood, "EXACT_LIMIT", 0)
    data = likelihood_of(dense.design, False, "free")
    delta = np.linalg.cholesky([dense.structure.s[:2], dense.structure.s[1:]])[np.tril_indices(2)]
    model = effects_model(dense.design, data, "free")
    point = Point(data, model, np.append(dense.params["W(y)"], delta))
    gradient, hessian = concentrated_slopes(point)
    assert not data.parts.dense and point.value == pytest.approx(dense.loglik, abs=1e-9)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)
    assert np.sqrt(np.linalg.inv(-hessian)[0, 0]) == pytest.approx(dense.std_errors["W(y)"])


def test_a_large_panel_recovers_the_truth():
    draw = simulate(sp.weights.lattice(34).standardize("row"), 4, errors="chi2", seed=0)
    fit = sp.cre_qml(draw.formula, *draw, cov="sandwich")
    table = pd.concat([fit.tidy().set_index("term"), fit.tables["variances"]])
    assert ((table["estimate"] - pd.Series(draw.truth)) / table["std_error"]).abs().max() < 3.5
    assert table.loc["sigma2", "std_error"] > 1.2 * np.sqrt(2 / (34**2 * 3))
    effects = fit.unit_effects()
    for name in ("own", "potential"):
        found, true = effects.loc[name], draw.latent[name]
        assert 0.92 < np.mean((found["lower"] < true) & (true < found["upper"])) < 0.98


def test_the_excess_equals_that_of_the_literal_quadratic_forms(fit, monkeypatch):
    design, b, sigma2 = fit.design, fit.params.to_numpy(), fit.sigma2
    (t, n, k), w, errors = design.x.shape, MATRIX, design.y - design.x @ b
    third, fourth, shocks = np.array([1, 0.5, -2, 3.0]), np.array([2, 1, 0.3, -1, 5.0]), (0.7, 1.9)
    monkeypatch.setattr(cre_sandwich, "effect_cumulants", lambda *_: [third, fourth])
    monkeypatch.setattr(cre_sandwich, "error_cumulants", lambda *_: shocks)
    data = likelihood_of(design, False, "free")
    peak = best_fit(data, effects_model(design, data, "free"))
    found = cre_sandwich.excess(peak, fitted_dynamics(design, b), design.x, errors, False)

    back = np.eye(t, k=-1)
    built = {1: np.kron(np.eye(t), w), 2: np.kron(back, np.eye(n)), 3: np.kron(back, w)}
    response = np.linalg.inv(np.eye(n * t) - sum(b[j] * matrix for j, matrix in built.items()))
    inverse = np.linalg.inv(covariance(w, t, *variances_of(fit)))
    loading = np.hstack([np.tile(np.hstack([np.eye(n), w]), (t, 1)), np.eye(n * t)])
    linear, forms = np.zeros((n * (t + 2), k + 4)), []
    for j in range(k):
        moved = built.get(j, 0 * response) @ response
        linear[:, j] = loading.T @ inverse @ (design.x[..., j].ravel() - moved @ errors.ravel())
        forms.append(inverse @ moved)
    for unit in np.eye(4)[:3]:
        forms.append(sigma2 * inverse @ covariance(w, t, *unit) @ inverse / 2)
    forms = np.array([loading.T @ form @ loading for form in [*forms, inverse / (2 * sigma2)]])
    squares = forms.diagonal(axis1=1, axis2=2).T
    mixed = (forms + forms.swapaxes(1, 2)).diagonal(n, axis1=1, axis2=2).T[:n]
    pairs = linear[: 2 * n].reshape(2, n, -1), np.array([squares[:n], mixed, squares[n : 2 * n]])
    cross = shocks[0] * linear[2 * n :].T @ squares[2 * n :]
    expected = cross + cross.T + shocks[1] * squares[2 * n :].T @ squares[2 * n :]
    expected += cre_sandwich.pair_excess(*pairs, third, fourth)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@either_side
def test_nested_tests_refit_the_simpler_models(draw, fit):
    table = fit.nested_tests().droplevel("alternative")
    assert table["df"].tolist() == [4, 3, 2, 3, 2, 2]
    assert table["distribution"].str.startswith("chibar2").tolist() == [1, 1, 0, 1, 1, 1]
    mundlak = sp.cre_qml(draw.formula.removesuffix(" + W(mean(x))"), *draw, contagion="none")
    assert table.loc["Mundlak", "statistic"] == pytest.approx(2 * (fit.loglik - mundlak.loglik))
    proportional = sp.cre_qml(draw.formula, *draw, contagion="proportional")
    assert table.loc["correlated, proportional", "loglik"] == pytest.approx(proportional.loglik)
    assert proportional.nested_tests()["distribution"].tolist() == ["chi2(2)", "chi2(1)", "chi2(1)"]


def test_effects_add_up_and_survive_pickling(fit):
    copy = pickle.loads(pickle.dumps(fit))
    effects, first = copy.unit_effects()["estimate"], copy.effect_paths().loc["local", 1]
    np.testing.assert_allclose(first, effects.unstack("effect")[["own", "spill_in", "spill_out"]])
    varying = fit.design.x[..., 1:6] @ fit.params[1:6].to_numpy()
    total = fit.design.labelled(varying + (effects["own"] + effects["spill_in"]).to_numpy())
    np.testing.assert_allclose(fit.fitted_values, total)


@either_side
@pytest.mark.parametrize("contagion", ["free", "proportional", "none"])
def test_no_effects_islands_and_two_periods_give_finite_errors(contagion):
    w = sp.Weights(MATRIX * (np.arange(60) > 2)[:, None], W.ids)
    draw = simulate(w, 2, means=(0, 0), variances=(0, 0), seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="boundary"):
        fit = sp.cre_qml("y ~ W(y) + lag(y) + x + W(x)", *draw, contagion=contagion, cov="sandwich")
    assert (fit.std_errors > 0).all() and np.isfinite(fit.unit_effects()["std_error"]).all()


@either_side
def test_time_effects_in_a_long_panel_warn_of_their_bias():
    draw = simulate(asymmetric_weights(12), 60, spatial=0.6, dynamic=None, slopes=(0.2, 0), seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="time effects bias"):
        fit = sp.cre_qml(draw.formula, *draw, time_effects=True, contagion="none")
    assert fit.params["W(y)"] < 0.6 - fit.std_errors["W(y)"]


def test_explosive_estimates_warn():
    draw = simulate(W, 4, dynamic=0.9, seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="not stationary"):
        sp.cre_qml(draw.formula, *draw, contagion="none")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + y0 + mean(y0)", {}, "does not vary over time"),
        ("y ~ W(W(y)) + x", {}, "accepts the response only"),
        ("y ~ lag(y):x", {}, "accepts the response only"),
        ("y ~ x + mean(x)", {"contagion": "proportional"}, "no partner"),
        ("y ~ x + period", {"time_effects": True}, "absorbed by the time effects"),
        ("y ~ x - 1", {"time_effects": True}, "intercept"),
        ("y0 ~ x", {}, "error variance is zero"),
        ("I(2 * x + y0) ~ x", {}, "error variance is zero"),
        ("y ~ x", {"contagion": "proportinal"}, "Did you mean 'proportional'"),
        ("y ~ x", {"cov": "robust"}, "heteroskedasticity"),
    ],
)
def test_bad_models_are_refused(draw, formula, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.cre_qml(formula, *draw, **options)


def test_bad_data_are_refused(draw, monkeypatch):
    few = simulate(asymmetric_weights(3, links=2), 6, seed=0)
    with pytest.raises(sp.EstimationError, match="Too few units"):
        sp.cre_qml(few.formula, *few)
    long = simulate(W, 6, seed=0)
    broken = sp.Panel(long.panel.data.query("period != 3"), "unit", "period", step=1)
    with pytest.raises(sp.DataError, match="gap after 2"):
        sp.cre_qml(long.formula, broken, W)
    groups = sp.Weights(np.kron(np.eye(20), (1 - np.eye(3)) / 2), W.ids)
    with pytest.raises(sp.WeightsError, match="linearly dependent"):
        sp.cre_qml("y ~ x", draw.panel, groups)
    monkeypatch.setattr(cre_likelihood, "MAX_PAIRS", 50)
    with pytest.raises(sp.EstimationError, match="above the limit"):
        sp.cre_qml("y ~ x", *draw, contagion="none")


def test_the_intervals_of_effects_on_the_boundary_warn_but_their_paths_do_not():
    draw = simulate(W, 2, means=(0, 0), variances=(0, 0), seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="boundary"):
        fit = sp.cre_qml(draw.formula, *draw)
    with pytest.warns(sp.SpatialPanelWarning, match="far too short"):
        fit.unit_effects()
    assert np.isfinite(fit.effect_paths()).all(axis=None)
    assert any("badly overstated" in note for note in fit.notes)


@either_side
def test_a_first_observation_written_as_a_mean_is_part_of_the_effects():
    draw = simulate(W, 4, initial="endogenous", seed=0)
    plain = sp.cre_qml(draw.formula + " + y0 + W(y0)", *draw)
    means = sp.cre_qml(draw.formula + " + mean(y0) + W(mean(y0))", *draw)
    np.testing.assert_allclose(means.params, plain.params, atol=1e-6)
    gap = (means.unit_effects() - plain.unit_effects()).loc["own", "estimate"]
    np.testing.assert_allclose(gap, plain.params["y0"] * plain.design.x[0, :, -2], atol=1e-5)
