import pickle

import dynamic_dense as dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_fits import assert_matches, fit_case, reference_cases
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp
from spatialpanel.estimators.dynamic_error import adjoint_solver

N, T = 150, 6
MODEL = "y ~ lag(y) + W(y) + x"
W, M = asymmetric_weights(N, seed=1), asymmetric_weights(N, seed=2)
WD, MD = W.sparse.toarray(), M.sparse.toarray()
DRAW = sp.simulation.simulate_short_panel(W, T, error=M, spatial_error=0.5, seed=0)
Y, X = (DRAW.panel.data.pivot(index="period", columns="unit")[v].to_numpy() for v in "yx")
Q = np.random.default_rng(1).normal(size=(T, N))
PANEL = panel_of(W.ids, y=Y, x=X, q=Q, g=np.tile(np.arange(N) % 2, (T, 1)))
any_relevance = pytest.mark.filterwarnings("ignore:Weak instruments")


def lag(values):
    return np.vstack([np.full(values.shape[1], np.nan), values[:-1]])


def assert_fit(fit, expected, terms):
    params, cov = expected
    k = len(terms)
    assert_allclose(fit.params[terms], params[:k], rtol=1e-6, atol=1e-8)
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))[:k, :k]
    assert_allclose(fit.cov.loc[terms, terms] / scale, cov[:k, :k] / scale, atol=1e-5)


@reference_cases("dynamic_gmm")
def test_other_software(case):
    fit = fit_case(case)
    assert_matches(fit, case)
    for name, value in case.get("tests", {}).items():
        assert fit.diagnostics[name].statistic == pytest.approx(value, rel=1e-4), name


@any_relevance
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize(("kind", "order"), [("x", 1), ("y", 2), ("xy", 3)])
def test_the_papers_stages_and_theorems(system, kind, order):
    w, m = asymmetric_weights(90, seed=1), asymmetric_weights(90, seed=2)
    panel, _ = sp.simulation.simulate_short_panel(w, 6, error=m, seed=3)
    y, x = (panel.data.pivot(index="period", columns="unit")[v].to_numpy() for v in "yx")
    rho, stages = dense.paper(y, x, w.sparse.toarray(), m.sparse.toarray(), system, kind, order)
    for correct, expected in stages.items():
        fit = sp.dynamic_gmm(
            MODEL, panel, w, error=m, system=system, cov="classical", convention="cizek",
            max_lags=3, spatial_instruments=kind, spatial_lags=order, spatial_max_lags=order,
            spatial_correction=correct,
        )  # fmt: skip
        assert fit.params["spatial_error"] == pytest.approx(rho, abs=1e-7)
        assert_fit(fit, expected, ["lag(y)", "W(y)", "x"])


@any_relevance
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("collapse", [False, True])
def test_durbin_terms_declared_variables_and_period_effects(system, collapse):
    terms = ["lag(y)", "W(y)", "W(lag(y))", "x", "W(x)", "q"]
    dummies = [np.tile(row[:, None], N) for row in np.eye(T)[1 if system else 2 :]]
    wy, wx = Y @ WD.T, X @ WD.T
    built = dense.stacked(
        Y, [lag(Y), wy, lag(wy), X, wx, Q, *dummies], [(Y, 2), (wy, 2), (wy @ WD.T, 2), (Q, 1)],
        [X, wx, wx @ WD.T, *dummies], system, collapse, depth=2,
    )  # fmt: skip
    expected, hansen = dense.two_steps(*built)
    for steps in (1, 2):
        fit = sp.dynamic_gmm(
            f"y ~ {' + '.join(terms)}", PANEL, W, effects="twoways", system=system, steps=steps,
            collapse=collapse, max_lags=2, spatial_lags=2, predetermined=["q"],
        )  # fmt: skip
        assert_fit(fit, expected[steps], terms)
        assert fit.diagnostics["overid"].statistic == pytest.approx(hansen)
        assert fit.diagnostics["overid"].df == built[2].shape[2] - built[1].shape[2]
    effects = expected[2][0][len(terms) :]
    changes = np.diff(effects) if system else np.diff(effects, prepend=0)
    assert_allclose(fit.tables["period_changes"]["estimate"], changes, atol=1e-7)


@any_relevance
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.filterwarnings("ignore:In W, no neighbour is present for u0005 in 2006")
def test_unbalanced_panel_with_a_missing_period_and_an_endogenous_regressor(system):
    panel, _ = sp.simulation.simulate_short_panel(W, 9, seed=4)
    y, x = (panel.data.pivot(index="period", columns="unit")[v].to_numpy(copy=True) for v in "yx")
    absent = np.random.default_rng(0).uniform(size=y.shape) < 0.1
    absent[4] = True
    y[absent] = x[absent] = np.nan
    rows = panel_of(W.ids, y=y, x=x).data.dropna()
    with np.errstate(invalid="ignore"):
        wy = np.where(absent, np.nan, np.nan_to_num(np.nan_to_num(y) @ WD.T / (~absent @ WD.T)))
    constant = [np.ones_like(y)] if system else []
    past = [(y, 2), (wy, 2), (x, 2)]
    built = dense.stacked(y, [lag(y), wy, x, *constant], past, constant, system, depth=3)
    fit = sp.dynamic_gmm(
        MODEL, sp.Panel(rows, "unit", "period", step=1), W, system=system, steps=2, max_lags=3,
        endogenous="x",
    )  # fmt: skip
    assert_fit(fit, dense.two_steps(*built)[0][2], ["lag(y)", "W(y)", "x"])
    assert np.isfinite(fit.resids).all() and len(fit.resids) == fit.nobs


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("steps", [1, 2])
def test_robust_errors_and_hansen_with_a_spatial_error(correct, steps):
    one, wy = np.ones((T, N)), Y @ WD.T
    left, right, h, g = dense.stacked(
        Y, [lag(Y), wy, X, one], [(Y, 2), (wy, 2)], [X, X @ WD.T, one], system=True
    )
    first = dense.two_steps(left, right, h, g)[0][1][0]
    r = np.eye(N) - dense.second_stage((left - right @ first).T[1 : T - 1], MD) * MD
    filtered = np.tensordot(r if correct else np.linalg.inv(r).T, h, 1)
    omega = None if correct else sum(hi.T @ g @ hi for hi in h)
    expected, hansen = dense.two_steps(r @ left, np.tensordot(r, right, 1), filtered, g, omega)
    fit = sp.dynamic_gmm(
        MODEL, PANEL, W, error=M, system=True, steps=steps, spatial_correction=correct
    )
    assert_fit(fit, expected[steps], ["lag(y)", "W(y)", "x", "Intercept"])
    assert fit.diagnostics["overid"].statistic == pytest.approx(hansen, rel=1e-6)
    assert np.linalg.eigvalsh(fit.cov)[0] > 0


def test_difference_in_hansen_and_sargan_against_their_definitions():
    one = np.ones((T, N))
    left, right, h, g = dense.stacked(Y, [lag(Y), X, one], [(Y, 2)], [X, one], system=True)
    fits, full = dense.two_steps(left, right, h, g)
    h = h[..., : 2 - T]
    scores = np.einsum("iej,ie->ij", h, left - right @ fits[1][0])
    weight = np.linalg.inv(scores.T @ scores)
    y, z, flat = left.ravel(), right.reshape(left.size, -1), h.reshape(left.size, -1)
    moments = flat.T @ (y - z @ dense.gmm(y, z, flat, weight)[0])
    test = sp.dynamic_gmm("y ~ lag(y) + x", PANEL, system=True).diagnostics["difference_in_hansen"]
    assert (test.statistic, test.df) == (pytest.approx(full - moments @ weight @ moments), T - 2)

    left, right, h, g = dense.stacked(Y, [lag(Y), X], [(Y, 2)], [X])
    e = left - right @ dense.two_steps(left, right, h, g)[0][1][0]
    moments, omega = np.einsum("iej,ie->j", h, e), sum(hi.T @ g @ hi for hi in h)
    sargan = moments @ np.linalg.solve(omega, moments) / (np.sum(e**2) / (2 * N * (T - 2)))
    found = sp.dynamic_gmm("y ~ lag(y) + x", PANEL).diagnostics["sargan"]
    assert found.statistic == pytest.approx(sargan)


def test_several_matrices_changing_weights_and_outside_instruments():
    by_period = [(WD, MD)[t % 2] for t in range(T)]
    changing = sp.PeriodWeights({2000 + t: (W, M)[t % 2] for t in range(T)})

    def near(values):
        return np.array([w @ v for w, v in zip(by_period, values, strict=True)])

    past = [(Y, 2), (near(Y), 2), (Y @ WD.T, 2)]
    exogenous = [X, Q, near(X), near(Q), X @ WD.T, Q @ WD.T]
    built = dense.stacked(Y, [lag(Y), near(Y), Y @ WD.T, X], past, exogenous, collapse=True)
    fit = sp.dynamic_gmm(
        "y ~ lag(y) + near(y) + far(y) + x", PANEL, {"near": changing, "far": W}, collapse=True,
        instruments=["q"],
    )  # fmt: skip
    assert_fit(fit, dense.two_steps(*built)[0][1], ["lag(y)", "near(y)", "far(y)", "x"])


def test_the_series_for_large_maps_solves_the_transposed_system():
    m = asymmetric_weights(1100).sparse
    rows = np.random.default_rng(0).normal(size=(3, 1100)) * [[1e-8], [0], [1e8]]
    solved = adjoint_solver(m, -0.7)(rows)
    assert_allclose(solved + 0.7 * solved @ m, rows, rtol=1e-8)


@pytest.mark.parametrize("system", [False, True])
def test_recovers_the_parameters(system):
    w, m = sp.weights.lattice(50).standardize(), sp.weights.circulant(2500, 2).standardize()
    draw = sp.simulation.simulate_short_panel(w, error=m, spatial_error=-0.4, burn_in=30, seed=0)
    fit = sp.dynamic_gmm(draw.formula, *draw, error=m, system=system, steps=2)
    for term, value in draw.truth.items():
        assert abs(fit.params[term] - value) < 3.5 * fit.std_errors[term] < 0.1
    assert fit.sigma2 == pytest.approx(1, abs=0.06)


def test_a_product_with_the_response_is_instrumented_by_its_own_past():
    fit = sp.dynamic_gmm("y ~ lag(y) + W(y):C(g) + x", PANEL, W, collapse=True)
    assert fit.tables["instruments"].loc["past of W(y):C(g)", "count"] == 2 * (T - 3)
    for term in ("W(y):C(g)[0]", "W(y):C(g)[1]"):
        assert abs(fit.params[term] - 0.5) < 3.5 * fit.std_errors[term] < 0.5


@pytest.mark.parametrize("convention", ["xtabond2", "cizek"])
def test_order_and_scale_change_nothing(convention):
    options = {"system": True, "steps": 2, "effects": "twoways", "convention": convention}
    fit = sp.dynamic_gmm(MODEL, PANEL, W, error=M, max_lags=2, **options)
    rows = shuffled(PANEL.with_data(PANEL.data.assign(y=PANEL.data.y * 1e8, x=PANEL.data.x / 1e8)))
    other = sp.dynamic_gmm(MODEL, rows, permuted(W), error=permuted(M, 1), max_lags=2, **options)
    assert_allclose(other.tstats, fit.tstats, rtol=1e-6)
    assert other.params["W(y)"] == pytest.approx(fit.params["W(y)"])
    for name in ("overid", "difference_in_hansen", "ar2", "underidentification"):
        assert other.diagnostics[name].pvalue == pytest.approx(fit.diagnostics[name].pvalue)


def test_unused_weights_change_nothing_and_results_pickle():
    fit = sp.dynamic_gmm("y ~ lag(y) + x", PANEL, W)
    pd.testing.assert_series_equal(fit.params, sp.dynamic_gmm("y ~ lag(y) + x", PANEL).params)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@any_relevance
@pytest.mark.filterwarnings("ignore:The fit is not stationary")
def test_three_periods_are_enough_and_tests_say_when_they_do_not_apply():
    short = PANEL.with_data(PANEL.data[PANEL.data.period < 2003])
    fit = sp.dynamic_gmm("y ~ lag(y) + x", short)
    assert "exactly identified" in fit.diagnostics["overid"].note
    assert not fit.diagnostics["ar1"].applicable and np.isfinite(fit.std_errors).all()


def test_islands_and_unstandardised_weights():
    matrix = 4 * WD
    matrix[:5] = 0
    w = sp.Weights(matrix, W.ids)
    draw = sp.simulation.simulate_short_panel(w, spatial_lag=0.1, spatial_error=0.15, seed=0)
    fit = sp.dynamic_gmm(MODEL, *draw, error=w)
    for term, value in draw.truth.items():
        assert abs(fit.params[term] - value) < 3.5 * fit.std_errors[term]


@pytest.mark.parametrize("steps", [1, 2])
def test_too_many_instruments_warn(steps):
    panel, _ = sp.datasets.load("us_productivity")
    with pytest.warns(sp.SpatialPanelWarning, match="Too many instruments: 121 for 48 units"):
        fit = sp.dynamic_gmm("log(gsp) ~ lag(log(gsp)) + log(emp)", panel, steps=steps)
    assert not fit.diagnostics["overid"].applicable and "Too many" in repr(fit)


def test_weak_instruments_warn():
    with pytest.warns(sp.SpatialPanelWarning, match=r"Weak instruments.* q \(p"):
        # Lags of q say nothing about its changes, which are orthogonal to the whole past.
        steps = np.linalg.qr(np.column_stack([*Y, *Q]))[0][:, T:].T
        panel = panel_of(W.ids, y=Y, x=X, q=steps.cumsum(axis=0))
        sp.dynamic_gmm("y ~ lag(y) + x + q", panel, endogenous="q")


def test_an_explosive_fit_warns():
    panel, _ = sp.simulation.simulate_short_panel(W, time_lag=0.6, burn_in=5, seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="not stationary"):
        sp.dynamic_gmm(MODEL, panel, W)


def test_a_spatial_error_on_its_boundary_warns():
    draw = sp.simulation.simulate_short_panel(W, spatial_error=-1.3, seed=0)
    with pytest.warns(sp.SpatialPanelWarning, match="boundary"):
        fit = sp.dynamic_gmm(MODEL, *draw, error=W)
    assert np.isfinite(fit.std_errors).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (MODEL, {"effects": "random"}, "sp.iv"),
        (MODEL, {"cov": "cluster"}, "robust"),
        (MODEL, {"steps": 3}, "steps"),
        (MODEL, {"endogenous": 5}, "as text"),
        (MODEL, {"max_lags": 0}, "max_lags"),
        (MODEL, {"max_lags": (2, 4)}, "number of lags"),
        (MODEL, {"endogenous": ["z"]}, "not a variable of the formula"),
        (MODEL, {"predetermined": ["W(y)"]}, "needs no declaration"),
        (MODEL, {"endogenous": "x", "predetermined": "x"}, "declared already"),
        (MODEL, {"instruments": ["lag(y, 2)"]}, "not strictly exogenous"),
        ("y ~ lag(y) + g", {}, "g is absorbed by the unit effects"),
        ("y ~ lag(y) + g", {"system": True, "convention": "cizek"}, "g is absorbed"),
        ("y ~ lag(y) + period", {"effects": "twoways"}, "period is absorbed"),
        ("y ~ lag(y) + period", {"effects": "twoways", "system": True}, "period is absorbed"),
        ("y ~ lag(y) + x + I(2 * x)", {}, "collinear with x"),
        ("y ~ 1", {}, "no regressor"),
        ("y ~ lag(y, 5)", {}, "at least three periods"),
        (
            "y ~ lag(y) + W(y)",
            {"spatial_lags": 0, "collapse": True, "max_lags": 1},
            "fewer independent instruments",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.dynamic_gmm(formula, PANEL, W, **options)


def test_refused_data():
    rows = PANEL.data
    with pytest.raises(sp.DataError, match="at least three periods"):
        sp.dynamic_gmm(MODEL, PANEL.with_data(rows[rows.period < 2002]), W)
    with pytest.raises(sp.DataError, match="consecutive periods"):
        gapped = sp.Panel(rows[rows.period % 3 != 1], "unit", "period", step=1)
        sp.dynamic_gmm(MODEL, gapped, W)
    with pytest.raises(sp.DataError, match=r"balanced panel.*u0003 in 2000"):
        sp.dynamic_gmm(MODEL, PANEL.with_data(rows.drop(index=3)), W, error=M)
    with pytest.raises(sp.EstimationError, match="needs many units"):
        sp.dynamic_gmm("y ~ lag(y) + x", PANEL.with_data(rows[rows.unit < "u0002"]))
    with pytest.raises(sp.EstimationError, match="exactly"):
        sp.dynamic_gmm("y ~ lag(y) + x", PANEL.with_data(rows.assign(x=2 * rows.y)))


def test_the_limit_on_instruments_is_enforced_and_its_remedy_works():
    panel, _ = sp.simulation.simulate_short_panel(W, 90, seed=0)
    with pytest.raises(sp.EstimationError, match=r"Instruments: .* limit of 3,000.*collapse"):
        sp.dynamic_gmm(MODEL, panel, W)
    fit = sp.dynamic_gmm(MODEL, panel, W, collapse=True, max_lags=2)
    assert fit.params["W(y)"] == pytest.approx(0.5, abs=0.03)


@any_relevance
def test_centring_a_predetermined_variable_changes_nothing_in_differences():
    plain, centred = (
        sp.dynamic_gmm(f"y ~ lag(y) + {x}", PANEL, predetermined="x")
        for x in ("x", "I(x - mean(x))")
    )
    assert_allclose(centred.params, plain.params, rtol=1e-8)
    assert_allclose(centred.std_errors, plain.std_errors, rtol=1e-8)


@any_relevance
def test_a_declared_growth_regression_equals_the_model_in_levels_without_a_warning():
    growth = sp.dynamic_gmm("I(y - lag(y)) ~ lag(y) + x", PANEL, endogenous="y")
    assert_allclose(
        growth.params + np.array([1, 0]), sp.dynamic_gmm("y ~ lag(y) + x", PANEL).params
    )
    with pytest.warns(sp.SpatialPanelWarning, match=r"lag\(y\) is treated as exogenous"):
        sp.dynamic_gmm("I(y - lag(y)) ~ lag(y) + x", PANEL)


@any_relevance
def test_another_function_of_a_declared_variable_warns():
    with pytest.warns(sp.SpatialPanelWarning, match=r"x is treated as exogenous, although I\(x"):
        sp.dynamic_gmm("y ~ lag(y) + x + I(x**2)", PANEL, endogenous="I(x**2)")


def test_the_summary_states_only_the_assumptions_that_the_fit_makes():
    def notes(*arguments, **options):
        return " ".join(sp.dynamic_gmm(*arguments, **options).notes)

    spatial = notes(MODEL, PANEL, W, error=M, system=True)
    assert "Exogenous variables" in spatial and "neighbours' effects" in spatial
    assert "one variance" in spatial and "neighbours' effects" not in notes(MODEL, PANEL, W)
    assert "Exogenous" not in notes("y ~ lag(y) + x", PANEL, system=True, predetermined="x")


def test_a_unit_that_loses_all_its_neighbours_for_a_time_is_reported():
    panel, w = sp.datasets.load("us_productivity")
    fewer = panel.with_data(panel.data.query("state != 'NH' or year >= 1975"))
    formula = "log(gsp) ~ lag(log(gsp)) + W(log(gsp)) + log(emp)"
    with pytest.warns(sp.SpatialPanelWarning) as raised:
        sp.dynamic_gmm(formula, fewer, w, collapse=True, max_lags=3)
    assert any("no neighbour is present for ME in 1971" in str(x.message) for x in raised)
