"""Impacts, impulse responses and predictions against literal dense calculations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp
from spatialpanel.inputs.design import build_design
from spatialpanel.results import impacts, system
from spatialpanel.results.linear import LinearStructure
from spatialpanel.results.results import make_results
from spatialpanel.results.variables import find_variables

N, T = 12, 7
NEAR, FAR = (asymmetric_weights(N, seed, standardize=False) for seed in (0, 1))
BOTH = {"near": NEAR, "far": FAR}
RICH = {
    "near(y)": 0.15, "far(y)": -0.1, "lag(y)": 0.4, "near(far(lag(y, 2)))": 0.03,
    "x": 1.0, "far(x)": 0.3, "near(lag(x))": -0.2, "mean(x)": 5.0,
}  # fmt: skip
USUAL = {"near(y)": 0.15, "lag(y)": 0.4, "near(lag(y))": -0.05, "x": 1.0, "near(x)": 0.3}


def noise(ids, periods=T):
    rng = np.random.default_rng(0)
    return panel_of(ids, **{name: 5 + rng.normal(size=(periods, len(ids))) for name in "yxz"})


def fit_with(params, w=BOTH, panel=None, effects="twoways", response="y"):
    """A fit with chosen coefficients and a full covariance."""
    design = build_design(
        f"{response} ~ {' + '.join(params)}", panel or noise(NEAR.ids), w, estimator="test",
        absorb_intercept=True, balanced=False, constant_weights=False,
    )  # fmt: skip
    root = 0.01 * np.random.default_rng(1).normal(size=(len(params),) * 2)
    return make_results(
        design, "Test", list(params.values()), root @ root.T, resids=design.y, sigma2=1,
        structure=LinearStructure(design, effects),
    )  # fmt: skip


def polynomials(params):
    """The dense matrices on y and on x, by lag."""
    near, far, eye = NEAR.sparse.toarray(), FAR.sparse.toarray(), np.eye(N)
    p = dict.fromkeys([*RICH, *USUAL], 0) | dict(params)
    on_y = [
        p["near(y)"] * near + p["far(y)"] * far,
        p["lag(y)"] * eye + p["near(lag(y))"] * near,
        p["near(far(lag(y, 2)))"] * near @ far,
    ]
    return on_y, [p["x"] * eye + p["far(x)"] * far + p["near(x)"] * near, p["near(lag(x))"] * near]


def effects(params, run):
    on_y, on_x = (sum(x[: 1 if run == "short" else None]) for x in polynomials(params))
    return np.linalg.solve(np.eye(N) - on_y, on_x)


def responses(params, horizon):
    (a0, a1, a2), on_x = polynomials(params)
    path = [np.zeros((N, N))] * 2
    for h in range(horizon + 1):
        push = on_x[h] if h < 2 else 0
        path.append(np.linalg.solve(np.eye(N) - a0, a1 @ path[-1] + a2 @ path[-2] + push))
    return np.array(path[2:])


def split(direct, total):
    return np.stack([direct, total - direct, total], axis=-1)


def averages(m):
    return split(np.trace(m, axis1=-2, axis2=-1) / N, m.sum(axis=(-2, -1)) / N)


def assert_delta(table, fit, function):
    """The table holds the function's value, and its error by numerical derivatives."""
    steps = 1e-6 * np.eye(len(fit.params))
    slope = np.array([np.ravel(function(fit.params + h) - function(fit.params - h)) for h in steps])
    errors = np.sqrt(np.diag(slope.T @ fit.cov.to_numpy() @ slope)) / 2e-6
    np.testing.assert_allclose(table["estimate"], np.ravel(function(fit.params)), atol=1e-12)
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    "params", [RICH, USUAL, {"x": 1.0, "far(x)": 0.3, "lag(y)": 0.5}, {"near(lag(x))": 0.3}]
)
@pytest.mark.parametrize("run", ["short", "long"])
def test_impacts_equal_the_dense_matrix(params, run):
    fit = fit_with(params)
    assert_delta(fit.impacts(run=run), fit, lambda p: averages(effects(p, run)))
    for direction, axis in ("received", 1), ("sent", 0):
        table = fit.impacts(run=run, per_unit=True, direction=direction)
        assert list(table["unit"][::3]) == list(NEAR.ids)
        assert_delta(table, fit, lambda p, a=axis: split(np.diag(m := effects(p, run)), m.sum(a)))


def test_the_table_of_impacts():
    fit = fit_with(RICH | {"z": 1.0})
    table = pickle.loads(pickle.dumps(fit)).impacts(level=0.9)
    assert list(table) == ["variable", "run", "effect", "estimate", "std_error", "lower", "upper"]
    assert list(table["variable"]) == ["x"] * 6 + ["z"] * 6
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.644853627 * table["std_error"])
    moved = fit_with(
        RICH | {"z": 1.0}, {k: permuted(w) for k, w in BOTH.items()}, shuffled(noise(NEAR.ids))
    )
    pd.testing.assert_frame_equal(moved.impacts(level=0.9), table)
    with pytest.raises(sp.SpatialPanelError, match="between 0 and 1"):
        fit.impacts(level=95)
    with pytest.raises(sp.FormulaError, match="not one of the variables: x, z"):
        fit.impacts("far(x)")


def test_a_model_without_weights():
    fit = fit_with({"lag(y)": 0.5, "x": 2.0}, None)
    assert list(fit.impacts()["estimate"]) == [2, 0, 2, 4, 0, 4]
    assert set(fit.impacts(per_unit=True)["estimate"]) == {0, 2, 4}
    rings = fit.impulse_response("x", unit="u0001", horizon=2).rings
    assert list(rings["estimate"]) == [2, 1, 0.5]


def test_fits_without_a_long_run():
    static = fit_with({"near(y)": 0.1, "x": 1.0})
    assert set(static.impacts()["run"]) == {"short"}
    with pytest.raises(sp.EstimationError, match="only a short run"):
        static.impacts(run="long")
    # The coefficients sum to less than one, but the response oscillates and grows.
    for params in (
        {"lag(y)": -0.7, "near(lag(y))": -0.3},
        {"lag(y)": 0.95, "near(y)": 0.1, "far(y)": 0.1},
    ):
        fit = fit_with(params | {"x": 1.0})
        (a0, a1, _), _ = polynomials(params)
        radius = np.abs(np.linalg.eigvals(np.linalg.solve(np.eye(N) - a0, a1))).max()
        assert fit.structure.spectral_radius(fit.params) == pytest.approx(radius)
        with pytest.warns(sp.SpatialPanelWarning, match="unstable"):
            pd.testing.assert_frame_equal(fit.impacts(), fit.impacts(run="short"))
        with pytest.raises(sp.EstimationError, match="unstable"):
            fit.impacts(run="long")
    with pytest.warns(sp.SpatialPanelWarning), pytest.raises(sp.EstimationError, match="shorter"):
        fit.impulse_response(horizon=2500, unit="u0001")
    with pytest.warns(sp.SpatialPanelWarning, match="admissible"):
        fit_with({"near(y)": 0.9, "x": 1.0}).impacts()


@pytest.mark.parametrize("term", ["I(x ** 2)", "near(log(x))", "x:mean(z)", "I(x * period)"])
def test_a_variable_without_a_single_impact(term):
    fit = fit_with({"near(y)": 0.1, "x": 1.0, term: 0.1, "z": 1.0})
    with pytest.warns(sp.SpatialPanelWarning, match="left out"):
        assert set(fit.impacts()["variable"]) == {"z"}
    for method in fit.impacts, fit.impulse_response:
        with pytest.raises(sp.EstimationError, match="No single impact"):
            method("x")


def test_feedback_that_is_not_linear_in_the_response():
    for method in "impacts", "impulse_response", "predict":
        with pytest.raises(sp.EstimationError, match="moves with the response"):
            getattr(fit_with({"near(y):z": 0.01, "x": 1.0}), method)()
    with pytest.warns(sp.SpatialPanelWarning, match="treated as exogenous"):
        growth = fit_with({"lag(y)": -0.1, "x": 1.0}, response="I(y - lag(y))")
    with pytest.warns(sp.SpatialPanelWarning, match="Only the short run"):
        assert list(growth.impacts()["estimate"]) == [1, 0, 1]
    with pytest.raises(sp.EstimationError, match="moves with the response"):
        growth.impacts(run="long")


def changing(periods=T):
    return sp.PeriodWeights({2000 + t: asymmetric_weights(N, t) for t in range(periods)})


def test_weights_that_change_are_taken_from_a_stated_period():
    params, w = {"W(y)": 0.4, "lag(y)": 0.2, "x": 1.0}, changing()
    fit = fit_with(params, w)
    for period, table in (2006, fit.impacts()), (2002, fit.impacts(period="2002")):
        assert set(table.pop("period")) == {period}
        pd.testing.assert_frame_equal(table, fit_with(params, w[period]).impacts())
    assert "weights of 2006" in fit.impulse_response().description
    with pytest.raises(sp.DataError, match="no period"):
        fit.impacts(period=1990)


@pytest.mark.parametrize("params", [RICH, USUAL])
@pytest.mark.parametrize("permanent", [False, True])
def test_impulse_responses_equal_the_dense_recursion(params, permanent):
    fit = fit_with(params)

    def path(p):
        return responses(p, 5).cumsum(axis=0) if permanent else responses(p, 5)

    mean = fit.impulse_response("x", horizon=5, permanent=permanent)
    assert_delta(mean.table, fit, lambda p: averages(path(p)))
    one = fit.impulse_response("x", horizon=5, permanent=permanent, unit="u0003")
    assert_delta(one.units, fit, lambda p: path(p)[..., 3])
    assert_delta(one.table, fit, lambda p: split(path(p)[:, 3, 3], path(p)[..., 3].sum(axis=1)))


def test_a_shock_its_rings_and_its_plot():
    import matplotlib.pyplot as plt

    fit = fit_with(USUAL)
    shock = pickle.loads(pickle.dumps(fit.impulse_response(unit="u0003", horizon=3)))
    neighbours, unit_input = NEAR.sparse.toarray()[:, 3] > 0, {"x": 1, "near(x)": 0}
    assert_delta(
        shock.rings[shock.rings["steps"] == 1],
        fit,
        lambda p: responses(dict(p) | unit_input, 3)[:, neighbours, 3].mean(axis=1),
    )
    assert [ax.get_title() for ax in shock.plot(units=["u0001"])] == ["u0001"]
    plt.close("all")
    assert "disturbance" in repr(shock) and "<table" in shock._repr_html_()
    for options in {"horizon": -1}, {"horizon": 10**9}, {"unit": "nowhere"}:
        with pytest.raises(sp.SpatialPanelError):
            fit.impulse_response(**options)


@pytest.mark.parametrize("several", [False, True])
def test_large_problems_agree_with_the_exact_calculation(several, monkeypatch):
    w = {"near": sp.weights.lattice(33).standardize(), "far": sp.weights.circulant(33**2)}
    params = {"near(y)": 0.4, "lag(y)": 0.3, "x": 1.0, "near(x)": 0.3}
    fit = fit_with(params | ({"far(y)": 0.05} if several else {}), w, noise(range(33**2), 3))
    monkeypatch.setattr(system, "EXACT_LIMIT", 100)
    table, radius = fit.impacts(run="long"), fit.structure.spectral_radius(fit.params)
    assert radius == pytest.approx(0.3 / (0.5 if several else 0.6), rel=1e-3)
    assert ("note" in table.attrs) == several
    monkeypatch.setattr(impacts, "direct_by_traces", lambda *_: None)
    probes = impacts.Probes
    monkeypatch.setattr(impacts, "Probes", lambda used, _: probes(used, 33**2))
    exact = fit.impacts(run="long")
    assert np.allclose(table["estimate"], exact["estimate"], rtol=2e-3 if several else 1e-6)
    assert np.allclose(table["std_error"], exact["std_error"], rtol=5e-3)


def test_a_large_map_of_direct_impacts_is_accurate_or_refused():
    def fit(side, strength):
        w = sp.weights.lattice(side).standardize()
        return fit_with({"W(y)": strength, "x": 1.0}, w, noise(w.ids, 2))

    mild = fit(64, 0.5)
    table = mild.impacts(per_unit=True)
    direct = table[table["effect"] == "direct"].set_index("unit")[["estimate", "std_error"]]
    assert "probe" in table.attrs["note"]
    for unit in 0, 2000:
        exact = mild.impulse_response("x", unit=unit, horizon=0).table.iloc[0]
        assert np.allclose(direct.loc[unit], list(exact[direct.columns]), rtol=[2e-3, 2e-2])
    with pytest.raises(sp.EstimationError, match="25,000"):
        fit(159, 0.99).impacts(per_unit=True)


def wide(series):
    return series.unstack(0).to_numpy()


def simulate(params, fit, x, y, alpha, dynamic):
    """Apply the reduced form period by period, from the third."""
    (a0, a1, a2), (b0, b1) = polynomials(params)
    level = fit.fixed_effects()["unit"].to_numpy() + params["mean(x)"] * fit.design.x[0, :, -1]
    y, out = list(y), []
    for t in range(2, len(x)):
        right = a1 @ y[t - 1] + a2 @ y[t - 2] + b0 @ x[t] + b1 @ x[t - 1] + level + alpha[t - 2]
        out.append(np.linalg.solve(np.eye(N) - a0, right))
        if dynamic or t >= len(y):
            y[t : t + 1] = out[-1:]
    return np.array(out)


@pytest.mark.parametrize("dynamic", [False, True])
def test_predictions_scenarios_and_forecasts_equal_the_reduced_form(dynamic):
    fit, data = fit_with(RICH), noise(NEAR.ids).data
    x, y = (data[name].to_numpy().reshape(T, N) for name in "xy")
    alpha = list(fit.fixed_effects()["time"])
    inside = fit.predict(dynamic=dynamic)
    assert inside.index.equals(fit.fitted_values.index)
    assert np.allclose(wide(inside), simulate(RICH, fit, x, y, alpha, dynamic))

    scenario = data.drop(columns=["y", "z"]).assign(x=2 * data.x).sample(frac=1, random_state=0)
    before = scenario.copy()
    expected = simulate(RICH, fit, 2 * x, y, alpha, dynamic)
    assert np.allclose(wide(fit.predict(scenario, dynamic=dynamic)), expected)
    pd.testing.assert_frame_equal(scenario, before)

    future = panel_of(NEAR.ids, start=2000 + T, x=x[:3])
    for rule, value in ("last", alpha[-1]), ("mean", 0), (1.5, 1.5):
        expected = simulate(RICH, fit, np.r_[x, x[:3]], y, alpha + [value] * 3, False)[-3:]
        assert np.allclose(wide(fit.predict(future, dynamic=dynamic, time_effect=rule)), expected)


def test_a_scenario_for_one_cell_moves_every_unit_by_its_impact():
    fit, data = fit_with(RICH), noise(NEAR.ids).data
    cell = data[(data.unit == "u0003") & (data.period == 2004)]
    change = (fit.predict(cell.assign(x=cell.x + 1)) - fit.predict()).dropna()
    assert np.allclose(change, effects(RICH, "short")[:, 3])


@pytest.mark.parametrize("kind", ["unit", "time", "twoways", "none"])
def test_predictions_satisfy_the_formula_in_an_unbalanced_panel_with_changing_weights(kind):
    params = {"W(y)": 0.3, "lag(y)": 0.2, "W(lag(y))": 0.1, "lag(W(y))": -0.2, "W(x)": 1.0}
    data = noise(NEAR.ids).data.drop(index=[15, 30, 31, 64])
    fit = fit_with(params, changing(), sp.Panel(data, "unit", "period"), kind)
    predicted = fit.predict(dynamic=True)
    assert predicted.index.equals(fit.resids.index)
    fed = data.set_index(["unit", "period"])
    fed.loc[predicted.index, "y"] = predicted
    design = fit_with(params, changing(), sp.Panel(fed, "unit", "period")).design
    found = {} if kind == "none" else fit.fixed_effects()
    level = np.add.outer(
        *(np.asarray(found.get(k, np.zeros(m))) for k, m in [("time", T - 1), ("unit", N)])
    )
    rest = design.y - design.x @ fit.params.to_numpy() - level
    assert np.allclose(rest[design.observed], 0)


def test_recovered_effects_give_the_fit_its_residuals():
    panel, w = sp.datasets.load("cigarettes")
    fit = sp.qml("log(sales) ~ W(log(sales)) + log(price / cpi)", panel, w, effects="twoways")
    found, design = fit.fixed_effects(), fit.design
    rest = (
        design.y
        - design.x @ fit.params.to_numpy()
        - np.add.outer(*map(np.array, (found["time"], found["unit"])))
    )
    assert np.allclose(rest, wide(fit.resids))
    pd.testing.assert_series_equal(fit.predict(panel), fit.predict())


def test_predict_refuses_what_it_cannot_know():
    fit, x = fit_with(USUAL), np.ones((1, N))
    future = panel_of(NEAR.ids, start=2000 + T, x=x).data
    refused = {
        "every unit": future.iloc[1:],
        "knows nothing of the units elsewhere": future.replace({"u0000": "elsewhere"}),
        "'x'": future.rename(columns={"x": "other"}),
        "x is missing": future.assign(x=np.nan),
    }
    for message, rows in refused.items():
        with pytest.raises(sp.DataError, match=message):
            fit.predict(rows)
    with pytest.raises(sp.DataError):
        fit.predict(future.assign(period=2010))
    varying = fit_with({"W(y)": 0.3, "x": 1.0}, changing())
    with pytest.raises(sp.WeightsError, match="no weights for 2007"):
        varying.predict(future)
    assert len(varying.predict(future, w=changing(T + 1))) == N
    with pytest.raises(sp.EstimationError, match="no fixed effects"):
        fit_with(USUAL, effects="none").fixed_effects()


@pytest.mark.parametrize(
    ("terms", "free"),
    [
        ("log(x / c) + I(log(x / c)**2) + log(z / c)", ["log(z / c)"]),
        ("poly(log(x / c), 2) + z", ["z"]),
        ("log(x / c) + near(I(x / c)) + z", ["z"]),
        ("log(x / c) + log(z / c) + log(x / z)", []),
        ("x + I(x * z / 100) + c", ["c"]),
        ("x + {x * z} + c", ["c"]),
        ("x + np.where(z > 5, x, 0) + c", ["c"]),
        ("g + g:x + c", ["c"]),
        ("0 + g + near(g) + c", ["c"]),
        ("log(100 * x * z / c) + log(c) + z", ["log(100 * x * z / c)", "log(c)", "z"]),
        ("I(100 * x / c) + I(z - c)", ["I(100 * x / c)", "I(z - c)"]),
        ("C(g) + near(C(g))", ["C(g)[T.b]", "C(g)[T.c]"]),
    ],
)
def test_only_expressions_that_can_move_alone_are_variables(terms, free):
    panel, rng = noise(NEAR.ids), np.random.default_rng(2)
    more = {"c": 1 + rng.random(N * T), "g": rng.choice(list("abc"), N * T)}
    design = build_design(
        f"y ~ {terms}", panel.with_data(panel.data.assign(**more)), BOTH, estimator="test"
    )
    assert list(find_variables(design).columns) == free
