import pickle

import numpy as np
import pytest
from iv_dense import endogenous_weights, two_stage
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp

N, T = 60, 6
BASE = asymmetric_weights(N)
DRAW = sp.simulation.simulate_endogenous_weights(
    BASE, T, correlation=0.8, slope=2, z_slope=2, seed=0
)
FORMULA, EQUATION = "y ~ W(y) + lag(W(y)) + lag(y) + x", "z ~ lag(z) + x"
MATRICES = [w.sparse.toarray() for w in DRAW.w.values()]
Y, Z, X = DRAW.panel.data[["y", "z", "x"]].to_numpy().T.reshape(3, T, N)
OTHER, NOISE = np.random.default_rng(1).normal(size=(2, T, N))
SECOND = np.cumsum(2 * OTHER + NOISE, axis=0) + DRAW.latent["errors"]
PANEL = panel_of(BASE.ids, start=1, y=Y, z=Z, x=X, other=OTHER, second=SECOND)


def estimate(panel=PANEL, w=DRAW.w, formula=FORMULA, weights_equation=EQUATION, **options):
    return sp.endogenous_weights_iv(formula, panel, w, weights_equation=weights_equation, **options)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("variables", [0, 1, 2])
def test_equals_dense(variables, time_effects):
    right = "lag(z) + lag(second) + x + other"
    equations = [None, EQUATION, [f"z ~ {right}", f"second ~ {right}"]][variables]
    xs = [X, OTHER][: max(variables, 1)]
    w = sp.PeriodWeights({t: permuted(matrix, t) for t, matrix in DRAW.w.items()})
    formula = FORMULA + " + other" * (variables == 2)
    fit = estimate(shuffled(PANEL), w, formula, equations, time_effects=time_effects)
    zs = [Z, SECOND][:variables]
    params, cov, first = endogenous_weights(Y, zs, xs, xs, MATRICES, time_effects)
    assert np.allclose(fit.params, params, rtol=1e-9) and fit.nobs == N * (T - 2)
    assert np.allclose(fit.cov, cov, rtol=1e-7, atol=1e-14)
    assert np.allclose([stage.params for stage in fit.equations.values()], np.transpose(first))
    test = fit.diagnostics["exogeneity"]
    assert test.applicable == bool(variables)
    if variables:
        delta, block = params[-variables:], cov[-variables:, -variables:]
        assert test.statistic == pytest.approx(delta @ np.linalg.solve(block, delta))


def test_own_instruments_replace_the_default():
    fit = estimate(instruments=["W(x)", "lag(W(x))", "lag(x)"], weights_instruments="lag(x)")
    assert np.allclose(fit.cov, estimate().cov)
    more = estimate(instruments="W(x) + lag(W(x)) + lag(x) + W(W(x)) + lag(y, 2)")
    assert more.diagnostics["overid"].df == 2 and more.nobs == N * (T - 3)


def test_gaps_and_absent_rows_equal_dense():
    observed = np.random.default_rng(0).random((T, N)) < 0.95
    fit = estimate(PANEL.with_data(PANEL.data[observed.ravel()]), None, "y ~ lag(y) + x", None)
    rows = observed[2:] & observed[1:-1] & observed[:-2]
    now, before = ([np.diff(v, axis=0)[s][rows] for v in (Y, X)] for s in (np.s_[1:], np.s_[:-1]))
    x, z = np.column_stack([before[0], now[1]]), np.column_stack([before[1], now[1]])
    params, u, predicted, bread = two_stage(now[0], x, z)
    period, unit = np.nonzero(rows)
    psi = 2 * np.eye(len(u)) - (unit[:, None] == unit) * (abs(period[:, None] - period) == 1)
    assert np.allclose(fit.params, params)
    assert np.allclose(fit.cov, np.mean(u**2) / 2 * bread @ predicted.T @ psi @ predicted @ bread)


def test_recovers_the_truth_where_conventional_iv_does_not():
    draw = sp.simulation.simulate_endogenous_weights(
        sp.weights.lattice(60), correlation=0.8, seed=0
    )
    fit, robust = estimate(*draw), estimate(*draw, cov="robust")
    errors = (fit.params - [draw.truth[name] for name in fit.params.index]) / fit.std_errors
    assert errors.abs().max() < 3.5
    assert np.allclose(robust.std_errors, fit.std_errors, rtol=0.08)
    assert np.allclose(robust.equations["z"].std_errors, fit.equations["z"].std_errors, rtol=0.08)
    conventional = estimate(*draw, weights_equation=None)
    assert conventional.params["W(y)"] - 0.5 > 4 * conventional.std_errors["W(y)"]


def test_units_of_measurement_do_not_matter():
    rescaled = panel_of(BASE.ids, start=1, y=Y * 1e-8, z=Z * 1e8, x=X * 1e8)
    w = sp.weights.economic_distance(BASE, rescaled, "z").standardize("row")
    for cov in ("classical", "robust"):
        assert np.allclose(estimate(rescaled, w, cov=cov).tstats, estimate(cov=cov).tstats)


def test_impacts_use_the_stated_period():
    fit = pickle.loads(pickle.dumps(estimate()))
    found = fit.impacts(period=4, run="short").set_index("effect")["estimate"]
    multiplier = np.linalg.inv(np.eye(N) - fit.params["W(y)"] * MATRICES[3])
    assert found["direct"] == pytest.approx(fit.params["x"] * np.trace(multiplier) / N)


def test_an_irrelevant_instrument_has_an_f_near_one_and_warns():
    noise, found = np.random.default_rng(2).normal(size=(20, T, N)), []
    with pytest.warns(sp.SpatialPanelWarning, match="equation of z: Weak"):
        for other in noise:
            panel = panel_of(BASE.ids, start=1, y=Y, z=Z, x=X, other=other)
            fit = estimate(panel, weights_equation="z ~ lag(z) + other")
            found.append(fit.diagnostics["first_stage_F (z)"])
    assert abs(np.mean(found) - 1) < 3 * np.sqrt(2 / len(noise))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights_equation": "z ~ lag(z)"}, sp.EstimationError, "equation of z.*fewer"),
        ({"weights_equation": "z ~ W(x)"}, sp.FormulaError, "made from its response"),
        ({"weights_equation": "z ~ lag(y) + x"}, sp.FormulaError, "feed back"),
        ({"weights_equation": "y ~ x"}, sp.FormulaError, "two equations"),
        ({"weights_equation": ["z ~ second", "second ~ x"]}, sp.FormulaError, "only time lags"),
        ({"weights_equation": "zz ~ x"}, sp.FormulaError, "Did you mean"),
        ({"weights_equation": "z ~ 1"}, sp.FormulaError, "needs a regressor"),
        ({"weights_equation": True}, sp.FormulaError, "must be text"),
        ({"weights_equation": "I(2 * x) ~ x"}, sp.EstimationError, "has no error"),
        ({"instruments": ["lag(y)"]}, sp.FormulaError, "two periods or more"),
        ({"instruments": ["W(x)"]}, sp.EstimationError, "fewer independent instruments"),
        ({"formula": FORMULA + " + mean(other)"}, sp.FormulaError, "absorbed"),
        ({"cov": "conley"}, sp.SpatialPanelError, "robust"),
        ({"panel": PANEL.with_data(PANEL.data[: 2 * N])}, sp.DataError, "Too few periods"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        estimate(**options)


@pytest.mark.parametrize("instrument", ["W(x)", "lag(W(x))", "W(lag(x))"])
def test_the_changing_weights_cannot_instrument_the_first_stage(instrument):
    with pytest.raises(sp.FormulaError, match="cannot be in weights_instruments"):
        estimate(weights_instruments=["lag(x)", instrument])
    constant = ["lag(x)", instrument.replace("W", "base")]
    fit = estimate(w={"W": DRAW.w, "base": BASE}, weights_instruments=constant)
    assert fit.equations["z"].diagnostics["overid"].df == 1


def test_a_unit_without_links_in_one_period_warns():
    cut = sp.Weights(MATRICES[3] * (np.arange(N) != 7)[:, None], DRAW.w[4].ids)
    with pytest.warns(sp.SpatialPanelWarning, match="no neighbour is present"):
        estimate(w=sp.PeriodWeights({**DRAW.w, 4: cut}))
