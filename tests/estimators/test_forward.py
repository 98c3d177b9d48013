import pickle

import numpy as np
import pandas as pd
import pytest
from forward_dense import Literal, central_differences, demeaned, payoffs, point_of
from support import asymmetric_weights, permuted, shuffled

import spatialpanel as sp
from spatialpanel.numerics.scores import dense_score

N, T, DELTA = 10, 25, 0.9
W10 = asymmetric_weights(N)
DRAW = sp.simulation.simulate_forward(
    W10, T, interaction=0.15, diffusion=0.1, discount=DELTA, errors="chi2", seed=0
)
FORMULA, PANEL, LITERAL = DRAW.formula, DRAW.panel, Literal(DRAW, DELTA)
ESTIMATORS = [sp.forward_qml, sp.forward_nl2s]
pytestmark = pytest.mark.filterwarnings("ignore:Weak instruments")


@pytest.fixture(scope="module")
def plain():
    return sp.forward_qml(FORMULA, *DRAW, discount=DELTA, bias_correction=False, cov="sandwich")


@pytest.fixture(scope="module")
def fit():
    return sp.forward_qml(FORMULA, *DRAW, discount=DELTA)


def changed(**columns):
    return PANEL.with_data(PANEL.data.assign(**columns))


def test_estimates_maximise_the_literal_joint_likelihood(plain):
    point = point_of(plain)
    assert plain.diagnostics["joint_loglik"] == pytest.approx(LITERAL.loglik(point), abs=1e-7)
    errors = plain.tables["parameters"]["std_error"].to_numpy()[:7]
    assert np.abs(central_differences(LITERAL.loglik, point) * errors).max() < 1e-4
    np.testing.assert_allclose(plain.resids.unstack().T, LITERAL.residuals(point), atol=1e-8)


def test_correction_and_sandwich_equal_those_of_the_literal_model(plain, fit):
    def outcome(point):
        R, C, rest = LITERAL.equation(point)
        return R, C, demeaned(rest)

    def process(point):
        return np.eye(N), LITERAL.pair(*point[5:]), LITERAL.shocks(point)

    point, variances = point_of(plain), [plain.equations["x"].sigma2, plain.sigma2]
    information, excess, expected = np.zeros((9, 9)), np.zeros((9, 9)), np.zeros(9)
    for last, model, variance in zip((7, 8), (process, outcome), variances, strict=True):
        score, place = dense_score(model, point, np.full(7, 1e-5), variance), [*range(7), last]
        information[np.ix_(place, place)] += score.information
        excess[np.ix_(place, place)] += score.excess
        expected[place] += score.expected
    inverse = np.linalg.inv(information)
    errors = np.sqrt(np.diag(inverse + inverse @ excess @ inverse))
    np.testing.assert_allclose(plain.tables["parameters"]["std_error"], errors, rtol=1e-5)
    corrected = np.append(point, variances) - inverse @ expected
    np.testing.assert_allclose(fit.tables["parameters"]["estimate"], corrected, atol=1e-6)


def test_the_expected_score_is_the_printed_one(plain):
    def outcome(point):
        R, C, rest = LITERAL.equation(point)
        return R, C, demeaned(rest)

    point, J, printed = point_of(plain), np.eye(N) - 1 / N, []
    R, C, _ = LITERAL.equation(point)
    for step in 1e-5 * np.eye(7):  # a_1 and a_2 of Jeong's appendix A, times n and T
        up, down = LITERAL.equation(point + step), LITERAL.equation(point - step)
        dR, dC = ((up[k] - down[k]) / 2e-5 for k in (0, 1))
        G = -dR @ np.linalg.inv(R)
        printed.append(np.trace(J @ (G + (dC + G @ C) @ np.linalg.inv(R - C))) + T * G.sum() / N)
    score = dense_score(outcome, point, np.full(7, 1e-5), 2.0)
    np.testing.assert_allclose(-score.expected, [*printed, (N - 1 + T) / 4], atol=1e-6)


def test_a_discount_of_zero_is_two_way_qml():
    ours = sp.forward_qml(FORMULA, *DRAW, discount=0, bias_correction=False)
    theirs = sp.qml(FORMULA, *DRAW, effects="twoways", bias_correction=False)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=0, atol=1e-6)
    assert (ours.sigma2, ours.aic) == pytest.approx((theirs.sigma2, theirs.aic), rel=1e-6)
    for options in ({}, {"per_unit": True}, {"per_unit": True, "direction": "sent"}):
        a, b = (x.impacts(**options).iloc[:, :-3] for x in (ours, theirs))
        pd.testing.assert_frame_equal(a, b, atol=1e-5, check_dtype=False)
    later = PANEL.data[PANEL.data["period"] > T - 2].drop(columns="y")
    later = later.assign(period=later["period"] + 2)
    for data, dynamic in ((None, False), (None, True), (later, False)):
        a, b = (x.predict(data, dynamic=dynamic) for x in (ours, theirs))
        pd.testing.assert_series_equal(a, b, atol=1e-5)
    for kind, values in ours.fixed_effects().items():
        pd.testing.assert_series_equal(values, theirs.fixed_effects()[kind], atol=1e-4)


def test_nl2s_solves_the_literal_moments_and_carries_the_first_step():
    found = sp.forward_nl2s(FORMULA, *DRAW, discount=DELTA, bias_correction=False)
    W, point, lagged = LITERAL.W, point_of(found), LITERAL.lagged()
    matrices = (np.eye(N), W, W.T, W.T @ W, W @ W)
    z = [demeaned(v @ H.T).ravel() for v in (LITERAL.y[:-1], LITERAL.x[1:]) for H in matrices]
    z, e, v = np.array(z).T, LITERAL.residuals(point).ravel(), LITERAL.shocks(point).ravel()
    D = -central_differences(lambda x: LITERAL.residuals(x).ravel(), point)
    fitted = z @ np.linalg.solve(z.T @ z, z.T @ D[:, :5])
    stacked = np.column_stack([fitted * e[:, None], lagged * v[:, None]])
    jacobian = np.vstack([fitted.T @ D, np.hstack([np.zeros((2, 5)), lagged.T @ lagged])])
    influence = np.linalg.solve(jacobian, stacked.T)
    assert np.abs(influence.sum(axis=1)).max() < 1e-5
    cov = influence @ influence.T * N * T / ((N - 1) * (T - 1))
    np.testing.assert_allclose(found.cov, cov[:5, :5], rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(found.equations["x"].cov, cov[5:, 5:], rtol=1e-6)
    assert found.diagnostics["overid"].df == 5


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_simulated_parameters_are_recovered(estimator):
    options = {"interaction": -0.2, "regressors": 2, "beta": (1.5, 1.5), "seed": 0}
    draw = sp.simulation.simulate_forward(asymmetric_weights(36), 35, **options)
    found = estimator(draw.formula, *draw, discount=0.95, tolerance=0.01)
    errors = (found.params - pd.Series(draw.truth)).dropna() / found.std_errors
    assert len(errors) == 7 and errors.abs().max() < 3.3 and found.std_errors[:3].max() < 0.08
    assert found.sigma2 == pytest.approx(1, abs=0.2)


def test_impacts_and_responses_equal_the_printed_formulas_with_delta_errors(fit):
    def effects(point):
        (A, B, _), beta = LITERAL.rule(point), LITERAL.pair(*point[3:5])
        Pi, power = LITERAL.pair(*point[5:]), np.linalg.matrix_power
        long = np.linalg.solve(np.eye(N) - A, LITERAL.rule(point, np.eye(N))[1] @ beta)
        third = sum(power(A, 3 - g) @ B @ beta @ power(Pi, g) for g in range(4))
        means = [[M.trace(), M.sum() - M.trace(), M.sum()] for M in (B @ beta, long, third)]
        return np.append(np.array(means) / N, third[:, 2])

    point = point_of(fit)
    slopes = central_differences(effects, point)
    errors = np.sqrt(np.diag(slopes @ fit.structure.cov @ slopes.T))
    paths = fit.impulse_response("x", horizon=3), fit.impulse_response("x", unit=W10.ids[2])
    ours = pd.concat([fit.impacts(), paths[0].table.tail(3), paths[1].units.query("horizon == 3")])
    np.testing.assert_allclose(ours["estimate"], effects(point), rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours["std_error"], errors, rtol=1e-5)


def test_a_shock_passes_through_the_filter_and_a_permanent_rise_reaches_the_long_run(fit):
    shock = fit.impulse_response(unit=W10.ids[0], horizon=0).units["estimate"]
    np.testing.assert_allclose(
        shock, np.linalg.inv(LITERAL.rule(point_of(fit))[2])[:, 0], atol=1e-9
    )
    lasting = fit.impulse_response("x", horizon=80, permanent=True).table.tail(3)
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(lasting[column], fit.impacts(run="long")[column], rtol=1e-7)


def test_welfare_equals_summed_payoffs_around_the_steady_state(fit):
    point, W = point_of(fit), LITERAL.W
    (A, B, R), lasting = LITERAL.rule(point), LITERAL.rule(point, np.eye(N))[1]
    Pi, beta, rest = LITERAL.pair(*point[5:]), LITERAL.pair(*point[3:5]), LITERAL.equation(point)[2]
    g, c = LITERAL.x[1:] @ beta.T, rest.mean(axis=0)
    normal = np.linalg.solve(np.eye(N) - Pi, (g[1:] - g[:-1] @ Pi.T).mean(axis=0))
    constant = np.linalg.solve(lasting, np.linalg.solve(R, c) + B @ normal)

    def lifetime(subsidy):
        past, gap, surprise, total = LITERAL.y[-2], g[-1] - normal + beta @ subsidy, rest[-1] - c, 0
        for s in range(80):
            y = A @ past + lasting @ constant + B @ gap + np.linalg.solve(R, surprise)
            total += DELTA**s * payoffs(W, *point[:3], y, past, constant + gap + surprise)
            past, gap, surprise = y, Pi @ gap, 0 * surprise
        return total

    gains = np.array([lifetime(2 * e) for e in np.eye(N)]) - lifetime(np.zeros(N))
    ours = fit.welfare("x", amount=2)
    np.testing.assert_allclose(
        ours[["own", "total"]].T, [gains.diagonal(), gains.sum(1)], atol=1e-7
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_order_and_scale_change_nothing(estimator):
    before, options = PANEL.data.copy(), {"discount": DELTA, "tolerance": 1e-3}
    base = estimator(FORMULA, *DRAW, **options)
    scaled = shuffled(changed(y=1e8 * before["y"], x=1e-8 * before["x"]))
    tiny = permuted(sp.Weights(1e-6 * W10.sparse, W10.ids))
    other = estimator("y ~ W(x) + lag(W(y)) + x + lag(y) + W(y)", scaled, tiny, **options)
    factors = np.array([1e6, 1, 1e6, 1e16, 1e22])
    for name in ("params", "std_errors"):
        found = getattr(other, name).iloc[[4, 3, 1, 2, 0]] / factors
        np.testing.assert_allclose(found, getattr(base, name), rtol=1e-6)
    pd.testing.assert_frame_equal(PANEL.data, before)


def test_a_known_process_is_not_estimated(plain):
    stated = {"x": tuple(plain.equations["x"].params)}
    panel = changed(x=PANEL.data["x"].where(PANEL.data["period"] > 0))
    found = sp.forward_qml(
        FORMULA, panel, W10, discount=DELTA, bias_correction=False, persistence=stated
    )
    np.testing.assert_allclose(found.params, plain.params, rtol=0, atol=1e-5)
    assert not found.equations and "taken as known" in found.summary().to_text()
    with pytest.raises(sp.DataError, match="period before 1"):
        sp.forward_qml(FORMULA, panel, W10, discount=DELTA)


@pytest.mark.parametrize("formula", ["y ~ lag(y)", "y ~ W(lag(y)) + W(W(x))", "y ~ lag(y) + W(x)"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_smaller_models_work_with_an_island(estimator, formula):
    matrix = W10.sparse.toarray()
    matrix[0] = matrix[:, 0] = 0
    found = estimator(formula, PANEL, sp.Weights(matrix, W10.ids), discount=0.5, tolerance=0.01)
    assert (found.std_errors > 0).all() and np.isfinite(found.predict()).all()


def test_a_fit_survives_pickling(fit):
    restored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(restored.impacts(run="short"), fit.impacts(run="short"))


def explosive_panel():
    y = np.random.default_rng(0).normal(size=(T + 1, N))
    for t in range(T):
        y[t + 1] += 1.15 * y[t]
    return changed(y=y.ravel())


def test_an_unstable_fit_warns_and_has_no_long_run():
    with pytest.warns(sp.SpatialPanelWarning, match="unstable"):
        found = sp.forward_qml("y ~ lag(y) + x", explosive_panel(), W10, discount=0.3)
    with pytest.warns(sp.SpatialPanelWarning, match="Only the short run"):
        assert set(found.impacts()["run"]) == {"short"}
    with pytest.raises(sp.EstimationError, match="no long run"):
        found.impacts(run="long")


def test_the_profile_holds_each_fit(fit):
    profile = sp.discount_profile(FORMULA, *DRAW, discounts=[DELTA, 0])
    assert profile.table.loc[DELTA, ["aic", "bic"]].tolist() == pytest.approx([fit.aic, fit.bic])
    assert profile.table["lr"].min() == 0 == profile.table.loc[profile.best, "lr"]
    assert profile.table.index.tolist() == [0, DELTA] and profile.plot().get_xlabel()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ W(y) + x", {}, r"needs lag\(y\)"),
        ("y ~ lag(y) + lag(y, 2)", {}, r"no place for lag\(y, 2\)"),
        ("y ~ lag(y) + lag(x)", {}, r"cannot do so for lag\(x\)"),
        ("y ~ lag(y) + x:trend", {}, "cannot do so for x:trend"),
        ("y ~ lag(y) + C(x > 0)", {}, "column of its own"),
        ("y ~ lag(y) + period", {}, "period is absorbed"),
        ("y ~ lag(y) + x + I(2 * x)", {}, "collinear"),
        ("y ~ lag(y) + trend", {}, "exact function of its past.*persistence="),
        ("y ~ lag(y) + x", {"persistence": {"z": 1}}, "names 'z'"),
        ("y ~ lag(y) + x", {"persistence": "high"}, "persistence of x"),
        ("y ~ lag(y) + x", {"discount": 1}, "below 1"),
        ("y ~ lag(y) + x", {"cov": "cluster"}, "not one of"),
        ("y ~ lag(y) + x", {"tolerance": 0}, "tolerance"),
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_mistakes_are_named(estimator, formula, options, message):
    slopes = np.tile(np.random.default_rng(0).normal(size=N), T + 1)
    panel = changed(trend=PANEL.data["period"] * slopes)
    with pytest.raises(sp.SpatialPanelError, match=message):
        estimator(formula, panel, W10, **({"discount": DELTA} | options))


@pytest.mark.parametrize(
    ("rows", "message"),
    [("index > 0", "balanced"), ("period != 5", "consecutive"), ("period < 3", "Too few periods")],
)
def test_unsuitable_panels_are_refused(rows, message):
    with pytest.raises(sp.DataError, match=message):
        sp.forward_qml(FORMULA, PANEL.with_data(PANEL.data.query(rows)), W10, discount=DELTA)


def test_a_likelihood_refuses_robust_errors_and_large_problems():
    with pytest.raises(sp.SpatialPanelError, match="forward_nl2s"):
        sp.forward_qml(FORMULA, *DRAW, discount=DELTA, cov="robust")
    w = sp.weights.circulant(3000)
    rows = pd.MultiIndex.from_product([w.ids, range(4)], names=["unit", "t"]).to_frame(index=False)
    panel = sp.Panel(rows.assign(y=np.sin(rows.index)), "unit", "t")
    with pytest.raises(sp.EstimationError, match=r"limit of 1,500.*GB"):
        sp.forward_qml("y ~ lag(y)", panel, w, discount=DELTA)


def test_a_correction_that_leaves_the_region_is_not_applied():
    panel, w = sp.datasets.load("us_productivity")
    formula = "log(gsp) ~ W(log(gsp)) + lag(log(gsp)) + W(lag(log(gsp))) + log(emp) + unemp"
    with pytest.warns(sp.SpatialPanelWarning, match="NOT corrected"):
        found = sp.forward_qml(formula, panel, w, discount=0.95, persistence=0, tolerance=0.1)
    assert found.details["Bias correction"] == "none"
    pd.testing.assert_frame_equal(found.tables["parameters"], found.tables["uncorrected"])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_short_panel_says_that_its_intervals_are_too_short(estimator, fit):
    short = PANEL.with_data(PANEL.data[PANEL.data["period"] <= 12])
    found = estimator("y ~ lag(y) + x", short, W10, discount=0)
    assert "With only 12 periods" in str(found)
    assert "With only" not in str(fit)


def test_progress_is_shown_on_request(capsys):
    sp.forward_qml(FORMULA, *DRAW, discount=0, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_a_fit_without_an_equilibrium_raises_and_is_left_out_of_the_profile():
    formula, panel = "y ~ lag(y) + x", explosive_panel()
    with pytest.raises(sp.EstimationError, match=r"did not converge.*no equilibrium"):
        sp.forward_qml(formula, panel, W10, discount=0.95)
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        profile = sp.discount_profile(formula, panel, W10, discounts=[0, 0.95])
    assert list(profile.fits) == [0] and "leaves out the discount 0.95" in str(caught[-1].message)
