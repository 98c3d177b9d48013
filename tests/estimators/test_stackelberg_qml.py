import math
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from stackelberg_dense import log_likelihood, residuals, slow_rules, system
from support import asymmetric_weights, permuted, shuffled

import spatialpanel as sp
from spatialpanel.estimators import stackelberg_fit
from spatialpanel.numerics.scores import dense_score

N = 10
WEIGHTS = asymmetric_weights(N)
W = WEIGHTS.sparse.toarray()
SCALES = np.linspace(0, 2, N)
FORMULA = "y ~ W(y) + lag(y) + W(lag(y)) + x"
OPTIONS = {"discount": 0.9, "influence": pd.Series(SCALES, WEIGHTS.ids), "persistence": 0.5}
simulate = sp.simulation.simulate_stackelberg


@cache
def drawn(grants):
    options = {"leader": -0.28, "grant_noise": 0.7 if grants else 0.0, "seed": 0}
    return simulate(WEIGHTS, 30, **OPTIONS, **options)


@cache
def fitted(grants, bias_correction=True):
    options = {"grants": grants, "bias_correction": bias_correction}
    return sp.stackelberg_qml(FORMULA, *drawn(grants), **OPTIONS, **options)


def arrays(grants):
    wide = drawn(grants).panel.data.pivot(index="period", columns="unit")
    return wide[["y", "grants"] if grants else ["y"]].to_numpy(), wide["x"].to_numpy()


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        return sp.stackelberg_qml(*arguments, **options)


both = pytest.mark.parametrize("grants", [None, "grants"])


@both
def test_the_estimate_maximises_the_literal_likelihood(grants):
    fit = fitted(grants, False)
    theta = fit.params[["W(y)", "lag(y)", "W(lag(y))", "leader", "x"]].to_numpy()

    def literal(theta):
        return log_likelihood(system(theta, W, SCALES, 0.9, 0.5, bool(grants)), *arrays(grants))

    top = literal(theta)
    assert fit.loglik == pytest.approx(top, abs=1e-6)
    for step in 1e-4 * np.eye(5):
        up, down = literal(theta + step) - top, literal(theta - step) - top
        assert up < 0
        assert abs(up - down) / 2 / np.sqrt(-up - down) < 1e-4  # standard errors from the peak


def test_correction_and_errors_equal_those_of_the_literal_model():
    plain, fit, terms = (
        fitted(None, False),
        fitted(None),
        ["W(y)", "lag(y)", "W(lag(y))", "leader", "x"],
    )
    theta = plain.params[terms].to_numpy()

    def literal(theta):
        matrices = system(theta, W, SCALES, 0.9, 0.5, False)
        return *matrices[:2], residuals(matrices, *arrays(None))[0]

    score = dense_score(literal, theta, np.full(5, 1e-4), plain.sigma2)
    np.testing.assert_allclose(plain.cov.loc[terms, terms], score.covariance()[:5, :5], rtol=1e-4)
    step = np.append(fit.params[terms] - theta, fit.sigma2 - plain.sigma2)
    step[3] = (fit.params["leader"] ** 2 - theta[3] ** 2) / (2 * theta[3])
    np.testing.assert_allclose(step, score.correction(), rtol=1e-4, atol=1e-7)


@both
def test_a_large_sample_recovers_the_truth(grants):
    w, scales = asymmetric_weights(30), np.linspace(0, 1, 30)
    noise = 0.7 if grants else 0.0
    draw = simulate(
        w, 150, leader=-0.5, influence=scales, persistence=0.5, grant_noise=noise, seed=0
    )
    fit = sp.stackelberg_qml(FORMULA, *draw, discount=0.9, influence=scales, grants=grants)
    truth = pd.Series(draw.truth | ({} if grants else {"leader": 0.5}))
    table = fit.tables["parameters"].join(truth.rename("truth"), how="inner")
    assert len(table) == 7 + bool(grants)
    assert ((table["estimate"] - table["truth"]).abs() < 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.05
    assert fit.diagnostics["leader"].pvalue < 1e-6


@both
def test_order_and_units_change_nothing_that_they_should_not(grants):
    fit, draw, other = fitted(grants), drawn(grants), permuted(WEIGHTS)
    data = draw.panel.data
    scaled = data.assign(y=data["y"] * 1e8, grants=data["grants"] * 1e8, x=data["x"] * 1e-8)
    options = OPTIONS | {"influence": 1e-8 * OPTIONS["influence"][other.ids].to_numpy()}
    again = sp.stackelberg_qml(
        FORMULA, shuffled(draw.panel.with_data(scaled)), other, grants=grants, **options
    )
    factors = np.array([1, 1, 1, 1e16, 1e8])
    np.testing.assert_allclose(again.params / factors, fit.params, rtol=1e-4)
    np.testing.assert_allclose(again.std_errors / factors, fit.std_errors, rtol=1e-4)


def test_influence_may_be_a_column():
    panel = drawn(None).panel
    data = panel.data.assign(**{"how near": panel.data["unit"].map(OPTIONS["influence"])})
    options = OPTIONS | {"influence": "how near"}
    fit = sp.stackelberg_qml(FORMULA, panel.with_data(data), WEIGHTS, **options)
    np.testing.assert_allclose(fit.params, fitted(None).params, rtol=1e-8)


def test_the_test_compares_with_the_forward_looking_fit():
    plain = sp.forward_qml(FORMULA, *drawn(None), discount=0.9, persistence=0.5)
    fit = fitted(None)
    test = fit.diagnostics["leader"]
    assert test.statistic == pytest.approx(2 * (fit.loglik - plain.loglik), abs=1e-5)
    assert test.pvalue == pytest.approx(math.erfc((test.statistic / 2) ** 0.5) / 2, rel=1e-9, abs=0)
    held = sp.stackelberg_qml(FORMULA, *drawn(None), leader=0, **OPTIONS)
    np.testing.assert_allclose(held.params[:4], plain.params, atol=1e-5)
    assert held.std_errors["leader"] == 0 and held.aic == pytest.approx(plain.aic)


def test_an_estimate_on_the_boundary_has_no_standard_error():
    options = OPTIONS | {"influence": SCALES[::-1]}
    with pytest.warns(sp.SpatialPanelWarning, match="boundary at zero"):
        fit = sp.stackelberg_qml(FORMULA, *drawn(None), **options)
    assert fit.params["leader"] == 0 and np.isnan(fit.std_errors["leader"])
    assert fit.diagnostics["leader"].pvalue == 1
    assert fit.std_errors.drop("leader").notna().all() and fit.impacts().notna().all(axis=None)
    assert "boundary" in str(fit.summary())


def test_a_common_influence_always_warns_and_stays_in_bounds():
    found = []
    for seed in range(6):
        draw = simulate(WEIGHTS, 15, seed=seed)
        fit = quietly(FORMULA, *draw, discount=0.9, persistence=0)
        assert "hardly identified" in fit.warnings[0]
        found.append(fit.params["leader"])
        assert ("stopped at its limit" in " ".join(fit.warnings)) == np.isclose(found[-1], 0.9)
    assert min(found) == 0 and max(found) == pytest.approx(0.9)


def test_persistent_motives_are_reported():
    draw = drawn("grants")
    drift = np.random.default_rng(0).normal(size=(31, N)).cumsum(axis=0).ravel()
    data = draw.panel.data.sort_values(["period", "unit"])
    panel = draw.panel.with_data(data.assign(grants=data["grants"] + drift))
    with pytest.warns(sp.SpatialPanelWarning, match="serially correlated"):
        fit = sp.stackelberg_qml(FORMULA, panel, WEIGHTS, grants="grants", **OPTIONS)
    assert fit.diagnostics["serial_correlation"].pvalue < 1e-6
    assert fitted("grants").diagnostics["serial_correlation"].pvalue > 0.001


def test_the_sandwich_uses_the_kurtosis_of_the_grants_own_shocks():
    draw = simulate(WEIGHTS, 300, leader=0, discount=0, seed=0)
    heavy = np.random.default_rng(0).laplace(size=len(draw.panel.data))
    panel = draw.panel.with_data(draw.panel.data.assign(**{"the grants": heavy}))
    options = {"discount": 0, "grants": "the grants", "leader": 0, "cov": "sandwich"}
    fit = sp.stackelberg_qml(FORMULA, panel, WEIGHTS, **options)
    errors = fit.tables["parameters"]["std_error"]
    assert errors["sigma2_grants"] == pytest.approx(np.std(heavy**2) / 3000**0.5, rel=0.1)
    assert errors["sigma2"] == pytest.approx((2 / 3000) ** 0.5, rel=0.1)
    assert (fit.impacts("the grants")["estimate"] == 0).all()


def test_the_fit_does_not_need_the_model_without_a_leader(monkeypatch):
    expected, maximize = fitted("grants"), stackelberg_fit.maximize_likelihood

    def only_with_a_leader(start, **options):
        if "leader" not in start.model.names:
            raise sp.EstimationError("The search did not converge.")
        return maximize(start, **options)

    monkeypatch.setattr(stackelberg_fit, "maximize_likelihood", only_with_a_leader)
    fit = sp.stackelberg_qml(FORMULA, *drawn("grants"), grants="grants", **OPTIONS)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    assert not fit.diagnostics["leader"].applicable


def test_each_equation_keeps_its_residuals():
    fit = fitted("grants")
    theta = fit.params[["W(y)", "lag(y)", "W(lag(y))", "leader", "x"]].to_numpy()
    literal = residuals(system(theta, W, SCALES, 0.9, 0.5, True), *arrays("grants"))
    found = [equation.resids.unstack("unit") for equation in (fit, fit.equations["grants"])]
    np.testing.assert_allclose(found, literal, atol=1e-7)


def literal_impacts(params, persistence=0.5):
    lam, gam, rho, beta, phi = params
    passing, lasting, permanent = (
        slow_rules(W, lam, gam, rho, phi * SCALES, 0.9, pi) for pi in (0, persistence, 1)
    )
    steady = np.linalg.solve(
        np.eye(N) - passing.A - passing.B @ passing.D, permanent.C + permanent.B @ permanent.E
    )
    short = beta * (lasting.C + lasting.B @ lasting.E)
    effects = short, beta * steady, passing.B @ passing.F, steady * phi * SCALES
    return np.ravel([[m.trace() / N, (m.sum() - m.trace()) / N, m.sum() / N] for m in effects])


@both
def test_impacts_and_their_errors_equal_the_literal_ones(grants):
    fit = pickle.loads(pickle.dumps(fitted(grants)))
    table, theta = fit.impacts(), fit.params.to_numpy()
    assert list(table["variable"].unique()) == (["x", "grants"] if grants else ["x"])
    np.testing.assert_allclose(table["estimate"], literal_impacts(theta)[: len(table)], atol=1e-8)
    steps = 1e-5 * np.eye(5)
    slopes = (
        np.array([literal_impacts(theta + h) - literal_impacts(theta - h) for h in steps]) / 2e-5
    )
    errors = np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes))
    np.testing.assert_allclose(table["std_error"], errors[: len(table)], rtol=1e-4)
    first = fit.impulse_response(grants or "x", horizon=2).table.query("horizon == 0")
    np.testing.assert_allclose(first["estimate"], table["estimate"][-6:-3], atol=1e-8)


def test_a_permanent_change_is_foreseen_even_if_ordinary_ones_are_not():
    options = OPTIONS | {"persistence": 0, "grants": "grants"}
    fit = sp.stackelberg_qml(FORMULA, *drawn("grants"), **options)
    np.testing.assert_allclose(fit.impacts()["estimate"], literal_impacts(fit.params, 0), atol=1e-8)


def test_the_prediction_errors_are_the_shocks_passed_through_the_game():
    fit = fitted(None)
    lam, gam, rho, _, phi = fit.params
    rules = slow_rules(W, lam, gam, rho, phi * SCALES, 0.9)
    missed = arrays(None)[0][1:] - fit.predict().unstack("unit").to_numpy()
    expected = fit.resids.unstack("unit").to_numpy() @ (rules.C + rules.B @ rules.E).T
    np.testing.assert_allclose(missed, expected, atol=1e-7)
    assert fitted("grants").predict().notna().all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA + " + grants", {"grants": "grants"}, "Remove it from the formula"),
        (FORMULA, {"grants": "grant"}, "Did you mean"),
        (FORMULA, {"grants": "period"}, "absorbed"),
        (FORMULA, {"grants": np.ones(3)}, "name of a column"),
        (FORMULA, {"grants": "grants"}, "exact function"),
        (FORMULA, {"influence": "x"}, "constant over time"),
        (FORMULA, {"influence": np.zeros(N)}, "zero for every unit"),
        (FORMULA, {"influence": {"u0000": 1.0}}, "no value for u0001"),
        (FORMULA, {"leader": 0.7}, "no equilibrium with leader=0.7"),
        (FORMULA, {"cov": "robust"}, "inconsistent"),
        (FORMULA, {"discount": 1}, "below 1"),
        ("y ~ lag(y) + x", {"influence": None}, "only rescales"),
        ("y ~ W(y) + x", {}, "needs lag"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.stackelberg_qml(formula, *drawn(None), **OPTIONS | options)


def test_too_many_units_are_refused_at_once():
    w = sp.weights.circulant(1001).standardize()
    draw = sp.simulation.simulate_spatial_panel(w, 5, time_lag=0.2, seed=0)
    with pytest.raises(sp.EstimationError, match="limit of 1,000"):
        sp.stackelberg_qml("y ~ W(y) + lag(y)", *draw, discount=0.9)
