import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from iv_dense import dummies, error_covariance, projection, two_stage
from reference_fits import assert_matches, fit_case, reference_cases
from scipy.linalg import block_diag, sqrtm
from scipy.sparse.csgraph import shortest_path
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp

N, T = 30, 5
FORMULA = "y ~ W(y) + a + b"
W, M = asymmetric_weights(N, 1), asymmetric_weights(N, 2)
DENSE, ERROR = W.sparse.toarray(), M.sparse.toarray()


def simulate():
    rng = np.random.default_rng(0)
    a, b, outside, shock = rng.normal(size=(4, T, N))
    h = outside + 0.5 * shock
    u = np.linalg.solve(np.eye(N) - 0.4 * ERROR, (shock + 1.5 * rng.normal(size=N)).T).T
    y = np.linalg.solve(np.eye(N) - 0.4 * DENSE, (1 + 4 * a - 3 * b + 0.3 * h + u).T).T
    group = np.tile(np.arange(N) % 10, (T, 1))
    return {"y": y, "a": a, "b": b, "h": h, "outside": outside, "group": group}


DATA = simulate()
PANEL = panel_of(W.ids, **DATA)
FULL = np.ones((T, N), dtype=bool)
HOLES = np.random.default_rng(1).random((T, N)) < 0.85
BIG = np.kron(np.eye(T), DENSE)


def subset(observed):
    return sp.Panel(PANEL.data[observed.ravel()], "unit", "period", step=1)


def arrays(big=BIG, observed=FULL, intercept=False):
    """The response, regressors and instruments of FORMULA, as stacked columns."""
    y, x = DATA["y"][observed], np.column_stack([DATA["a"][observed], DATA["b"][observed]])
    ones = np.ones((len(y), int(intercept)))
    seeds = np.hstack([ones, x])
    z = np.hstack([seeds, big @ seeds, big @ big @ seeds])
    return y, np.column_stack([ones, big @ y, x]), z


def within(effects, observed, *parts):
    q = np.eye(observed.sum()) - projection(dummies(effects, observed))
    return [q @ part for part in parts], round(np.trace(q))


@reference_cases("iv", "ols")
def test_reference_fits(case):
    assert_matches(fit_case(case), case)


@pytest.mark.parametrize("effects", ["none", "unit", "time", "twoways"])
@pytest.mark.parametrize("layout", ["balanced", "changing", "unbalanced", "dropped"])
def test_equals_dense_two_stage(effects, layout):
    observed = HOLES if layout in ("unbalanced", "dropped") else FULL
    by_period = [asymmetric_weights(N, t) if layout == "changing" else W for t in range(T)]
    w = sp.PeriodWeights(dict(enumerate(by_period, 2000))) if layout == "changing" else permuted(W)
    kept = observed.ravel()
    big = block_diag(*(part.sparse.toarray() for part in by_period))[np.ix_(kept, kept)]
    if layout == "unbalanced":
        big /= np.maximum(big.sum(axis=1, keepdims=True), 1e-300)
    (y, x, z), free = within(effects, observed, *arrays(big, observed, effects == "none"))
    params, u, _, bread = two_stage(y, x, z)
    absent = "drop" if layout == "dropped" else "auto"
    fit = sp.iv(FORMULA, shuffled(subset(observed)), w, effects=effects, absent=absent)
    assert np.allclose(fit.params, params, rtol=1e-9)
    assert np.allclose(fit.cov, u @ u / (free - x.shape[1]) * bread, rtol=1e-8, atol=0)
    assert np.allclose(fit.resids.swaplevel().sort_index(), u)
    sargan = free * u @ projection(z) @ u / (u @ u)
    assert fit.diagnostics["overid"].statistic == pytest.approx(sargan)
    assert ("absent neighbour" in str(fit.summary())) == (not observed.all())
    assert any("mismeasured" in note for note in fit.notes) == (not observed.all())


@pytest.mark.parametrize("products", [True, False])
def test_several_matrices_and_an_outside_instrument(products):
    other = np.kron(np.eye(T), ERROR)
    y, a, h, outside = (DATA[name].ravel() for name in ("y", "a", "h", "outside"))
    seeds = np.column_stack([a, DATA["b"].ravel(), outside])
    chains = [BIG, other, BIG @ BIG, other @ other, *[BIG @ other, other @ BIG] * products]
    z = np.hstack([seeds, *(chain @ seeds for chain in chains)])
    x = np.column_stack([BIG @ y, other @ y, h, seeds[:, :2]])
    (y, x, z), _ = within("unit", FULL, y, x, z)
    formula, options = (
        "y ~ p(y) + q(y) + h + a + b",
        {"endogenous": "h", "instruments": ["outside"]},
    )
    fit = sp.iv(formula, PANEL, {"p": W, "q": permuted(M)}, products=products, **options)
    assert np.allclose(fit.params, two_stage(y, x, z)[0])
    assert fit.diagnostics["instruments"] == z.shape[1]
    ratio = fit.tables["rate_conditions"]["value"]["p (r + k) / N"]
    assert ratio == pytest.approx(2 * z.shape[1] / len(y))


def test_a_coefficient_for_each_period_equals_one_matrix_for_each():
    empty = sp.Weights(np.zeros((N, N)), W.ids)
    periods = range(2000, 2000 + T)
    w = {f"W{t}": sp.PeriodWeights({s: W if s == t else empty for s in periods}) for t in periods}
    separate = sp.iv(f"y ~ {' + '.join(f'{name}(y)' for name in w)} + a + b", PANEL, w)
    interacted = sp.iv("y ~ W(y):C(period) + a + b", PANEL, W)
    assert np.allclose(separate.params, interacted.params)
    assert np.allclose(separate.cov, interacted.cov)


@pytest.mark.parametrize(
    ("effects", "moments"),
    [
        *(("spatial_random", moments) for moments in ("weighted", "partial", "initial")),
        *((effects, "weighted") for effects in ("random", "unit", "none")),
    ],
)
def test_feasible_gls_equals_dense(effects, moments):
    y, x = DATA["y"].ravel(), np.column_stack([DATA[name].ravel() for name in ("a", "b")])
    x = np.hstack([x, dummies("unit", FULL)] if effects == "unit" else [np.ones((N * T, 1)), x])
    rho, omega = error_covariance(y - projection(x) @ y, ERROR, effects, moments)
    cov = np.linalg.inv(x.T @ np.linalg.solve(omega, x))
    fit = sp.ols("y ~ a + b", PANEL, effects=effects, error=permuted(M), moments=moments)
    k = len(fit.params) - 1
    params = cov @ x.T @ np.linalg.solve(omega, y)
    assert np.allclose(fit.params, [*params[:k], rho], atol=1e-6)
    assert np.allclose(fit.cov.iloc[:k, :k], cov[:k, :k], rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("effects", ["spatial_random", "random"])
def test_lag_with_spatial_error_equals_dense(effects):
    y, x, z = arrays(intercept=True)
    params = two_stage(y, x, z)[0]
    for _ in range(2):
        rho, omega = error_covariance(y - x @ params, ERROR, effects)
        root = np.linalg.inv(sqrtm(omega).real)
        params, _, _, bread = two_stage(root @ y, root @ x, root @ z)
    fit = sp.iv(FORMULA, PANEL, W, effects=effects, error=M)
    assert np.allclose(fit.params, [*params, rho], atol=1e-6)
    assert np.allclose(fit.cov.iloc[:4, :4], bread, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("effects", ["time", "twoways"])
def test_period_effects_pass_through_the_filter_of_unstandardised_weights(effects):
    m = asymmetric_weights(N, 2, standardize=False)
    fit = sp.iv(FORMULA, PANEL, W, effects=effects, error=m)
    s = np.kron(np.eye(T), np.eye(N) - fit.params["spatial_error"] * m.sparse.toarray())
    q = np.eye(N * T) - projection(s @ dummies(effects, FULL))
    assert np.allclose(fit.params[:3], two_stage(*(q @ s @ part for part in arrays()))[0])


def test_unbalanced_random_effects_equal_dense_gls():
    fit = sp.ols("y ~ a + b", subset(HOLES), effects="random")
    y, d = DATA["y"][HOLES], dummies("unit", HOLES)
    x = np.column_stack([np.ones(len(y)), DATA["a"][HOLES], DATA["b"][HOLES]])
    u = y - projection(x) @ y
    between = u @ projection(d) @ u
    sigma2 = (u @ u - between) / (len(y) - N)
    lasting = (between - N * sigma2) / len(y)
    weight = np.linalg.inv(sigma2 * np.eye(len(y)) + lasting * d @ d.T)
    assert np.allclose(fit.variances, [lasting, sigma2])
    assert np.allclose(fit.cov, np.linalg.inv(x.T @ weight @ x))
    assert np.allclose(fit.params, fit.cov @ x.T @ weight @ y)


@pytest.mark.filterwarnings("ignore:The standard errors rest on only")
@pytest.mark.parametrize("kind", ["robust", "unit", "group", "driscoll_kraay", "places", "links"])
def test_covariances_equal_the_double_sum(kind):
    observed = HOLES & (np.arange(T) != 2)[:, None]
    period, unit = np.nonzero(observed)
    big = BIG[np.ix_(observed.ravel(), observed.ravel())]
    (y, x, z), free = within("unit", observed, *arrays(big, observed))
    _, u, predicted, bread = two_stage(y, x, z)
    places = pd.DataFrame(np.random.default_rng(0).random((N, 2)), W.ids, ["x", "y"])
    distance = np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2) / 0.3
    if kind == "links":
        distance = shortest_path(DENSE, directed=False, unweighted=True) / 2.5
    gap, same = np.abs(period[:, None] - period), unit[:, None] == unit
    in_time, rows = np.maximum(1 - gap / 3, 0), len(y)
    conley = np.where(same, in_time, np.maximum(1 - distance, 0)[np.ix_(unit, unit)] * (gap == 0))
    plain, nested = rows / (free - 3), (rows - 1) / (rows - 4)
    options, kernel = {
        "robust": ({"cov": "robust"}, plain * np.eye(rows)),
        "unit": ({"cov": "cluster"}, nested * N / (N - 1) * same),
        "group": (
            {"cov": "cluster", "clusters": "group"},
            nested * 10 / 9 * (unit[:, None] % 10 == unit % 10),
        ),
        "driscoll_kraay": ({"cov": "driscoll_kraay", "lags": 2}, nested * 4 / 3 * in_time),
        "places": (
            {"cov": "conley", "places": places[::-1], "cutoff": 0.3, "lags": 2},
            plain * conley,
        ),
        "links": ({"cov": "conley", "cutoff": 2.5, "lags": 2}, plain * conley),
    }[kind]
    fit = sp.iv(FORMULA, shuffled(subset(observed)), W, absent="drop", **options)
    errors = kernel * np.outer(u, u)
    assert np.allclose(fit.cov, bread @ predicted.T @ errors @ predicted @ bread, rtol=1e-8, atol=0)
    if kind != "driscoll_kraay":  # four periods cannot estimate the covariance of six moments
        weight = z @ np.linalg.inv(z.T @ errors @ z) @ z.T
        left = y - x @ np.linalg.solve(x.T @ weight @ x, x.T @ weight @ y)
        assert fit.diagnostics["overid"].statistic == pytest.approx(left @ weight @ left)


def test_there_is_no_overidentification_test_with_too_few_clusters():
    fit = sp.iv(FORMULA, PANEL, W, cov="cluster", clusters="group", order=6)
    assert not fit.diagnostics["overid"].applicable


def test_islands_are_noted_unless_a_dummy_absorbs_them():
    linked = np.arange(N) > 2
    w = sp.Weights(DENSE * linked[:, None], W.ids)
    panel = panel_of(W.ids, **DATA, linked=np.tile(linked, (T, 1)))
    assert "no neighbour" in sp.iv(FORMULA, panel, w, effects="none").notes[0]
    assert not sp.iv(FORMULA + " + linked", panel, w, effects="none").notes


@pytest.mark.parametrize("options", [{"cov": "cluster"}, {"effects": "random", "error": M}])
def test_units_of_measurement_do_not_matter(options):
    rescaled = panel_of(W.ids, y=DATA["y"] * 1e8, a=DATA["a"] * 1e-8, b=DATA["b"] * 1e8)
    fit, other = (sp.iv(FORMULA, panel, W, **options) for panel in (PANEL, rescaled))
    assert np.allclose(fit.tstats, other.tstats, rtol=1e-6)
    assert np.allclose(fit.tables["first_stage"], other.tables["first_stage"])
    assert fit.diagnostics["overid"].pvalue == pytest.approx(other.diagnostics["overid"].pvalue)


def test_intervals_cover_with_a_lag_and_a_spatial_error():
    w = sp.weights.lattice(12).standardize("row")
    design = {"slopes": [4, 2], "effects": "spatial_random", "error": w}
    simulate = partial(sp.simulation.simulate_higher_order, w, 4, **design)
    estimate = partial(sp.iv, effects="spatial_random", error=w)
    table = sp.monte_carlo(simulate, estimate, replications=60, seed=0).table
    assert len(table) == 4 and (table["coverage"] > 0.85).all()
    assert np.allclose(table["mean_se"], table["sd"], rtol=0.3)


def test_a_cross_section_needs_no_effects_and_its_fit_pickles():
    rows = PANEL.data[PANEL.data["period"] == 2000]
    fit = sp.iv(FORMULA, sp.Panel(rows, "unit"), W)
    assert fit.params.index[0] == "Intercept" and not fit.tables["instruments"]["used"].all()
    assert pickle.loads(pickle.dumps(fit)).impacts().equals(fit.impacts())


def test_a_lagged_response_is_its_own_instrument_only_without_unit_effects():
    pooled = sp.iv("y ~ lag(y) + a", PANEL, effects="none")
    assert np.allclose(pooled.params, sp.ols("y ~ lag(y) + a", PANEL, effects="none").params)
    assert sp.iv("y ~ lag(y) + a", PANEL, instruments=["lag(a)"]).diagnostics["instruments"] == 2
    with pytest.raises(sp.EstimationError, match=r"lag\(y\).*dynamic_gmm"):
        sp.iv("y ~ W(y) + lag(y) + a", PANEL, W)


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (sp.ols, FORMULA, {}, "not justified for W"),
        (sp.ols, "y ~ lag(y) + a", {}, "Nickell"),
        (sp.iv, "y ~ W(y) + outside", {"order": 1}, "Weak instruments"),
        (sp.iv, "y ~ lag(y) + a", {"instruments": ["lag(y, 2)"]}, "not valid"),
        (sp.iv, FORMULA, {"cov": "driscoll_kraay"}, "only 5 periods"),
        (sp.ols, "y ~ a", {"cov": "conley", "cutoff": 9}, "of all pairs"),
        (sp.iv, "y ~ W(y) + a + b + h + outside", {"order": 8}, "Too many instruments"),
    ],
)
def test_doubtful_fits_warn(estimator, formula, options, message):
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        fit = estimator(formula, PANEL, W, **options)
    assert any(message in str(warning.message) for warning in caught)
    assert any(message in text for text in fit.warnings)


def test_bounds_warn():
    flat = DATA["a"] - DATA["a"].mean(axis=0), DATA["b"] - DATA["b"].mean(axis=0)
    with pytest.warns(sp.SpatialPanelWarning, match="at its bound"):
        sp.ols("y ~ a", panel_of(W.ids, y=flat[0], a=flat[1]), effects="random")
    y = np.linalg.solve(np.eye(N) - 1.3 * DENSE, (DATA["a"] + 0.01 * DATA["b"]).T).T
    with pytest.warns(sp.SpatialPanelWarning, match="outside the range"):
        sp.iv("y ~ W(y) + a", panel_of(W.ids, y=y, a=DATA["a"]), W)


def test_least_squares_is_silent_with_many_neighbours():
    w = sp.weights.groups(np.repeat([0, 1], 150)).standardize("row")
    draw = sp.simulation.simulate_higher_order(w, seed=0)
    rates = sp.ols(draw.formula, *draw).tables["rate_conditions"]["value"]
    assert rates["sqrt(N p) / h"] == pytest.approx(np.sqrt(300) / 149)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ W(y)", {}, sp.EstimationError, "fewer independent instruments"),
        (FORMULA, {"order": 0}, sp.EstimationError, r"instrumented terms are W\(y\)"),
        ("y ~ W(y) + h + a", {"endogenous": ["h"]}, sp.EstimationError, "need one: h"),
        ("y ~ h", {"endogenous": "h", "instruments": "group"}, sp.EstimationError, "fewer indep"),
        (FORMULA, {"endogenous": ["aa"]}, sp.FormulaError, "Did you mean 'a'"),
        (FORMULA, {"instruments": ["W(W(y))"]}, sp.FormulaError, "cannot be an instrument"),
        ("y ~ a", {"instruments": ["b"]}, sp.FormulaError, "no term needs one"),
        ("y ~ W(y) + a + group", {}, sp.FormulaError, "group is absorbed"),
        ("y ~ W(y) + a + I(2 * a)", {}, sp.FormulaError, "collinear with a"),
        ("y ~ 1", {}, sp.FormulaError, "no term"),
        (FORMULA, {"order": 10**6}, sp.EstimationError, "above the limit"),
        (FORMULA, {"order": 1.5}, sp.SpatialPanelError, "whole number"),
        (FORMULA, {"cov": "sandwich"}, sp.SpatialPanelError, "robust"),
        (FORMULA, {"clusters": "group"}, sp.SpatialPanelError, "has no effect"),
        (FORMULA, {"cov": "cluster", "clusters": "grop"}, sp.DataError, "Did you mean"),
        (FORMULA, {"cov": "conley", "places": W.ids}, sp.SpatialPanelError, "cutoff"),
        (FORMULA, {"error": True}, sp.WeightsError, "error=w"),
        (FORMULA, {"error": sp.PeriodWeights({2000: W})}, sp.WeightsError, "constant over time"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        sp.iv(formula, PANEL, W, **options)


def test_refusals_of_data_and_weights():
    w = {"p": W, "q": M, "both": sp.Weights(DENSE - 2 * ERROR, W.ids)}
    with pytest.raises(sp.WeightsError, match="both is a combination of p, q"):
        sp.iv("y ~ p(y) + q(y) + both(y) + a", PANEL, w)
    with pytest.raises(sp.DataError, match="balanced"):
        sp.iv(FORMULA, subset(HOLES), W, error=W)
    with pytest.raises(sp.DataError, match="Too few periods"):
        sp.iv(FORMULA, subset(FULL & (np.arange(T) == 0)[:, None]), W)
    classes = sp.weights.groups(DATA["group"][0], ids=W.ids).standardize("row")
    cross_section = sp.Panel(PANEL.data[:N], "unit")
    for estimator in (sp.iv, sp.ols):
        with pytest.raises(sp.EstimationError, match="not identified"):
            estimator("y ~ W(y) + a + C(group)", cross_section, classes)


@pytest.mark.parametrize("term", ["W(log(gsp))", "lag(W(log(emp)))", "W(log(gsp)):C(year > 1980)"])
def test_a_unit_that_loses_all_its_neighbours_warns_until_it_has_a_dummy(term):
    states, w = sp.datasets.load("us_productivity")
    state, early = states.data[states.unit], states.data["year"] < 1975
    marked = states.data.assign(alone=1 * (early & (state == "ME")))
    holed = states.with_data(marked[~(early & (state == "NH"))])
    formula = f"log(gsp) ~ {term} + log(pc) + log(emp) + unemp"
    with pytest.warns(sp.SpatialPanelWarning, match="no neighbour is present for ME in 1970"):
        sp.iv(formula, holed, w)
    assert not sp.iv(
        formula + (" + lag(alone)" if "lag" in term else " + alone"), holed, w
    ).warnings
