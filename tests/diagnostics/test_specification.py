"""The specification tests against other software, literal formulas and bad input."""

import json
import pickle

import numpy as np
import pytest
from support import ROOT, asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp
from spatialpanel.results.results import make_results

REFERENCE = json.loads((ROOT / "tests/reference/specification_tests.json").read_text())
tests = sp.diagnostics


@pytest.fixture(scope="module", params=list(REFERENCE))
def case(request):
    entry = REFERENCE[request.param]
    values = entry["splm 1.6.5"] | entry["plm 2.6.2"]
    return entry["formula"], *sp.datasets.load(request.param), values


@pytest.fixture(scope="module")
def draw():
    w = asymmetric_weights(30)
    return sp.simulation.simulate_spatial_panel(w, 6, spatial_lag=0.2, effects="random", seed=0)


def printed(value):
    return pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("suffix", "effects"), [("pooled", "none"), ("within", "unit"), ("twoways", "twoways")]
)
def test_lm_tests_match_splm(case, suffix, effects):
    formula, panel, w, values = case
    found = tests.lm_tests(formula, panel, w, effects=effects, bias_correction=False)
    for theirs, ours in dict(
        lml="lag", lme="error", rlml="robust_lag", rlme="robust_error"
    ).items():
        assert found[ours].statistic == printed(values[f"{theirs}_{suffix}"])
    assert found["joint"].statistic == pytest.approx(found["lag"].stat + found["robust_error"].stat)


def test_baltagi_song_koh_matches_splm_and_breusch_pagan_matches_plm(case):
    formula, panel, w, values = case
    found = {name: x.statistic for name, x in tests.baltagi_song_koh(formula, panel, w).items()}
    assert found["joint"] == printed(values["bsk_LMH"])
    assert found["effects"] == printed(values["bsk_LM1"])
    assert found["effects"] ** 2 == printed(values["bp_lm"])
    assert found["error"] == printed(values["bsk_LM2"])
    # These two rest on a numerical maximum in each program.
    assert found["error_given_effects"] == pytest.approx(values["bsk_CLMlambda"], rel=1e-5)
    assert found["effects_given_error"] == pytest.approx(values["bsk_CLMmu"], rel=1e-5)


def test_cross_sectional_dependence_matches_plm(case):
    formula, panel, w, values = case
    fit = sp.ols(formula, panel, w)
    assert tests.pesaran_cd(fit).statistic == printed(values["cd_within"])
    assert tests.pesaran_cd(fit, permuted(w)).statistic == printed(values["cd_local_within"])
    assert tests.pesaran_cd(fit, kind="corrected_lm").statistic == printed(values["bcsclm_within"])
    for theirs, kind in ("lm_within", "lm"), ("sclm_within", "scaled_lm"):
        with pytest.warns(sp.SpatialPanelWarning, match="too few periods"):
            assert tests.pesaran_cd(fit, kind=kind).statistic == printed(values[theirs])
    with pytest.warns(sp.SpatialPanelWarning, match="time effects"):
        twoways = tests.pesaran_cd(sp.ols(formula, panel, w, effects="twoways"))
    assert twoways.statistic == printed(values["cd_twoways"])


def swamy_arora(design):
    """The random-effects fit that plm tests against, written out."""
    (t, n), y, x = design.y.shape, design.y, design.x
    k = x.shape[-1]

    def regress(y, x, df):
        x = x.reshape(y.size, -1)
        params = np.linalg.lstsq(x, y.ravel(), rcond=None)[0]
        return params, np.sum((y.ravel() - x @ params) ** 2) / df, np.linalg.inv(x.T @ x)

    within = regress(y - y.mean(0), (x - x.mean(0))[..., 1:], n * (t - 1) - k + 1)[1]
    theta = 1 - np.sqrt(within / (t * regress(y.mean(0), x.mean(0), n - k)[1]))
    params, sigma2, bread = regress(y - theta * y.mean(0), x - theta * x.mean(0), n * t - k)
    return make_results(design, "GLS", params, sigma2 * bread, resids=y - x @ params, sigma2=sigma2)


def test_hausman_matches_plm_and_reports_the_indefinite_difference(case):
    formula, panel, w, values = case
    fixed = sp.ols(formula, panel, w)
    random = swamy_arora(sp.ols(formula, panel, w, effects="none").design)
    with pytest.warns(sp.SpatialPanelWarning, match="less precise in 1 of"):
        kept = tests.hausman(fixed, random, indefinite="keep")
    with pytest.warns(sp.SpatialPanelWarning, match=f"{values['hausman_nonspatial']:.3f}"):
        dropped = tests.hausman(fixed, random)
    assert kept.statistic == printed(values["hausman_nonspatial"])
    assert dropped.statistic > kept.statistic and dropped.df == kept.df - 1


def test_hausman_on_one_term_and_its_refusals(draw):
    fixed, random = (sp.qml(draw.formula, *draw, effects=x) for x in ("unit", "random"))
    gap = fixed.params["x1"] - random.params["x1"]
    expected = gap**2 / (fixed.std_errors["x1"] ** 2 - random.std_errors["x1"] ** 2)
    assert tests.hausman(fixed, random, terms="x1").statistic == pytest.approx(expected)
    assert not tests.hausman(random, fixed, terms="x1").applicable
    assert not tests.hausman(fixed, fixed).applicable
    with pytest.raises(sp.FormulaError, match="Did you mean 'x1'"):
        tests.hausman(fixed, random, terms=["X1"])
    with pytest.raises(sp.EstimationError, match="different data"):
        tests.hausman(fixed, sp.qml("x2 ~ x1", *draw))
    with pytest.raises(sp.EstimationError, match="fitted models"):
        tests.hausman(fixed, "random")


@pytest.mark.parametrize("effects", ["none", "unit", "time", "twoways"])
def test_moran_and_lm_equal_their_dense_forms(draw, effects):
    w, (t, n) = asymmetric_weights(30, standardize=False), (6, 30)
    data = draw.panel.data.sort_values(["period", "unit"])
    units, periods = np.tile(np.eye(n), (t, 1)), np.repeat(np.eye(t), n, axis=0)
    dummies = dict(
        none=np.zeros((n * t, 1)), unit=units, time=periods, twoways=np.c_[units, periods]
    )
    x = np.c_[dummies[effects], np.ones(n * t), data.x1]
    q, m = (np.eye(n * t) - z @ np.linalg.pinv(z) for z in (dummies[effects], x))
    big, y = np.kron(np.eye(t), w.sparse.toarray()), data.y.to_numpy()
    e, df, scale = m @ y, np.trace(m), n / w.sparse.sum()
    moran, mb = scale * e @ big @ e / (e @ e), m @ big
    mean = scale * np.trace(mb) / df
    square = np.trace(mb @ m @ big.T) + np.trace(mb @ mb) + np.trace(mb) ** 2
    found = tests.moran("y ~ x1", draw.panel, w, effects=effects)
    z = (moran - mean) / np.sqrt(scale**2 * square / (df * (df + 2)) - mean**2)
    assert [found.moran, found.expected, found.statistic] == pytest.approx([moran, mean, z])

    sigma2, qb = e @ e / np.trace(q), q @ big @ q
    b = np.trace(qb @ qb + qb.T @ qb) - 2 * np.trace(qb) ** 2 / np.trace(q)
    a = np.sum((mb @ (y - e)) ** 2) / sigma2
    found = tests.lm_tests("y ~ x1", draw.panel, w, effects=effects)
    assert found["error"].stat == pytest.approx((e @ big @ e / sigma2 - np.trace(qb)) ** 2 / b)
    assert found["lag"].stat == pytest.approx((e @ big @ y / sigma2 - np.trace(qb)) ** 2 / (a + b))


@pytest.mark.parametrize("test", [tests.lm_tests, tests.baltagi_song_koh])
def test_order_and_scale_do_not_matter(draw, test):
    data = draw.panel.data
    moved = shuffled(draw.panel.with_data(data.assign(y=1e8 * data.y, x1=1e-8 * data.x1)))
    first, second = test("y ~ x1 + x2", *draw), test("y ~ x1 + x2", moved, permuted(draw.w))
    second = pickle.loads(pickle.dumps(second))
    assert np.allclose(first.to_frame().statistic, second.to_frame().statistic, rtol=1e-5)
    assert "joint" in repr(second) and "<table" in second._repr_html_()


def test_tests_of_a_regression_refuse_what_they_cannot_test(draw):
    with pytest.raises(sp.FormulaError, match=r"remove W\(y\)"):
        tests.lm_tests("y ~ W(y) + x1", *draw)
    with pytest.raises(sp.FormulaError, match="takes a formula"):
        tests.moran(sp.ols("y ~ x1", *draw), *draw)
    with pytest.raises(sp.FormulaError, match="lagged response"):
        tests.baltagi_song_koh("y ~ lag(y) + x1", *draw)
    with pytest.raises(sp.DataError, match="balanced"):
        tests.moran("y ~ x1", draw.panel.with_data(draw.panel.data.iloc[1:]), draw.w)
    with pytest.raises(sp.WeightsError, match="link no units"):
        tests.moran("y ~ x1", draw.panel, sp.Weights(np.zeros((30, 30)), draw.w.ids))
    everyone = sp.Weights(1 - np.eye(30), draw.w.ids)
    assert not tests.moran("y ~ x1", draw.panel, everyone, effects="time").applicable
    assert not tests.lm_tests("y ~ x1", draw.panel, everyone, effects="time")["error"].applicable
    alone = tests.lm_tests("y ~ 1", *draw, effects="none")
    assert alone["lag"].stat == pytest.approx(alone["error"].stat)
    assert not alone["robust_lag"].applicable and not alone["joint"].applicable
    assert tests.lm_tests("y ~ 1", *draw)["error"].applicable


def test_a_cross_section(draw):
    section = sp.Panel(draw.panel.data[draw.panel.data.period == 0], "unit")
    assert tests.moran("y ~ x1", section, draw.w).applicable
    with pytest.raises(sp.DataError, match="two periods"):
        tests.baltagi_song_koh("y ~ x1", section, draw.w)
    with pytest.raises(sp.DataError, match="three periods"):
        tests.pesaran_cd(sp.ols("y ~ x1", section, draw.w))


def test_cd_on_an_unbalanced_panel_equals_pairwise_correlations():
    rng = np.random.default_rng(0)
    panel = panel_of(range(12), y=rng.normal(size=(12, 12)), x=rng.normal(size=(12, 12)))
    fit = sp.ols("y ~ x", panel.with_data(panel.data.sample(frac=0.75, random_state=0)), None)
    wide, upper = fit.resids.unstack(0), np.triu_indices(12, 1)
    counts = (1 * wide.notna().T @ (1 * wide.notna())).to_numpy()
    terms = (np.sqrt(counts) * wide.corr(min_periods=3).to_numpy())[upper]
    expected = np.nansum(terms) / np.sqrt(np.isfinite(terms).sum())
    assert tests.pesaran_cd(fit).statistic == pytest.approx(expected)


DURBIN = "y ~ W(y) + x1 + x2 + W(x1) + W(x2)"


def test_common_factor_equals_a_numerical_wald_test(draw):
    fit = sp.qml(DURBIN, *draw)
    theta = fit.params.to_numpy()

    def gap(theta):
        return theta[3:] + theta[0] * theta[1:3]

    slope = np.column_stack([(gap(theta + h) - gap(theta - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    expected = gap(theta) @ np.linalg.solve(slope @ fit.cov.to_numpy() @ slope.T, gap(theta))
    assert tests.common_factor(fit).statistic == pytest.approx(expected)
    dynamic = sp.qml(f"{DURBIN} + lag(W(y)) + lag(y)", *draw)
    assert tests.common_factor(dynamic).df == 3
    with pytest.raises(sp.FormulaError, match="Without a partner: x2"):
        tests.common_factor(sp.qml("y ~ W(y) + x1 + x2 + W(x1)", *draw))
    with pytest.raises(sp.FormulaError, match="one term such as"):
        tests.common_factor(sp.qml("y ~ x1 + W(x1)", *draw))


@pytest.mark.parametrize("effects", ["unit", "twoways", "none", "spatial_random"])
def test_likelihood_ratio_of_nested_models(draw, effects):
    durbin = sp.qml(DURBIN, *draw, effects=effects)
    for formula, error, df in ("y ~ x1 + x2", draw.w, 2), ("y ~ W(y) + I(x1 + x2)", None, 3):
        small = sp.qml(formula, *draw, effects=effects, error=error)
        test = tests.likelihood_ratio(small, durbin)
        assert (test.statistic, test.df) == (pytest.approx(2 * (durbin.loglik - small.loglik)), df)


def test_likelihood_ratio_halves_the_p_value_on_the_boundary(draw):
    from scipy.stats import chi2

    test = tests.likelihood_ratio(*(sp.qml(DURBIN, *draw, effects=x) for x in ("none", "random")))
    assert test.pvalue == pytest.approx(chi2.sf(test.statistic, 1) / 2, rel=1e-8, abs=0)


def test_likelihood_ratio_refuses_what_is_not_comparable(draw):
    durbin, other = sp.qml(DURBIN, *draw), asymmetric_weights(30, seed=1)
    refused = {
        "no likelihood": sp.iv("y ~ W(y) + x1", *draw),
        "response or sample": sp.qml("y ~ W(y) + lag(x1)", *draw),
        "different fixed effects": sp.qml("y ~ x1", *draw, effects="twoways"),
        "transform the data": sp.qml("y ~ x1", *draw, bias_correction=False),
        "fewer parameters": durbin,
        "lacks W": sp.qml("y ~ W(y) + x1", draw.panel, other),
        "spatial error of the first": sp.qml("y ~ x1", *draw, error=other),
    }
    for reason, fit in refused.items():
        with pytest.raises(sp.EstimationError, match=reason):
            tests.likelihood_ratio(fit, durbin)
    direct = (sp.qml(x, *draw, bias_correction=False) for x in ("y ~ x1", DURBIN))
    with pytest.warns(sp.SpatialPanelWarning, match="rough guide"):
        tests.likelihood_ratio(*direct)


@pytest.mark.parametrize("estimator", [sp.qml, sp.ols])
def test_cd_filters_out_a_fitted_spatial_error(estimator):
    w = asymmetric_weights(25)
    data = sp.simulation.simulate_spatial_panel(w, 40, spatial_lag=0, spatial_error=0.6, seed=0)
    fit = estimator(data.formula, *data, error=permuted(w))
    u = fit.resids.unstack("unit")[list(w.ids)].to_numpy()
    shocks = u - fit.params["spatial_error"] * u @ w.sparse.toarray().T
    expected = np.sqrt(40 / 300) * np.corrcoef(shocks.T)[np.triu_indices(25, 1)].sum()
    assert tests.pesaran_cd(fit).statistic == pytest.approx(expected)
    assert abs(expected) < 3 < tests.pesaran_cd(estimator(data.formula, *data)).statistic
    with pytest.warns(sp.SpatialPanelWarning, match="time effects"):
        tests.pesaran_cd(estimator(data.formula, *data, error=w, effects="twoways"))
