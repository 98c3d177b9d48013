"""What must hold for every estimator: the same answer, or our own error with a remedy."""

import copy
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimator_cases import CASES, estimate, problem, promised
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import permuted, shuffled

import spatialpanel as sp

pytestmark = [
    pytest.mark.parametrize("key", CASES),
    pytest.mark.filterwarnings("ignore::spatialpanel.errors.SpatialPanelWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
quick = settings(max_examples=2, derandomize=True, deadline=None, database=None)


@cache
def baseline(key):
    return estimate(key, *problem(key))


def each(function, w):
    if isinstance(w, sp.PeriodWeights):
        return sp.PeriodWeights({period: function(matrix) for period, matrix in w.items()})
    return function(w)


def with_columns(panel, **columns):
    return panel.with_data(panel.data.assign(**columns))


def assert_sound(fit):
    assert np.isfinite(fit.params).all() and (fit.std_errors > 0).all() and fit.sigma2 > 0
    assert np.isfinite(fit.resids).all() and len(fit.resids)
    assert "nan" not in str(fit.summary()).split()


def assert_as_promised(key, column, message, formula, panel, w):
    """Fit if the book's table says yes; otherwise expect our error, naming the cause."""
    promise = promised(key, column)
    if promise.startswith("yes") or (promise == "static only" and "lag(" not in formula):
        assert_sound(estimate(key, formula, panel, w))
    else:
        with pytest.raises(sp.SpatialPanelError, match=message):
            estimate(key, formula, panel, w)


def test_the_fit_is_whole_and_the_inputs_are_untouched(key):
    formula, panel, w = problem(key)
    data, matrices = panel.data.copy(), copy.deepcopy(w)
    fit = estimate(key, formula, panel, w)
    assert_sound(fit)
    pd.testing.assert_frame_equal(panel.data, data)
    pairs = (
        zip(w.values(), matrices.values(), strict=True)
        if isinstance(w, sp.PeriodWeights)
        else [(w, matrices)]
    )
    assert all(a.ids.equals(b.ids) and (a.sparse != b.sparse).nnz == 0 for a, b in pairs)

    impacts = pickle.loads(pickle.dumps(fit)).impacts()
    assert {"variable", "run", "effect", "estimate", "std_error", "lower", "upper"} <= set(impacts)
    assert np.isfinite(impacts[["estimate", "std_error"]]).all(axis=None) and "extra" in set(
        impacts["variable"]
    )
    assert np.isclose(fit.wald_test("extra = 0").statistic, fit.tstats["extra"] ** 2)
    assert "extra" in sp.compare([fit]).to_latex()
    response = panel.data.set_index([panel.unit, panel.time])["y"]
    total = fit.fitted_values + fit.resids
    assert np.allclose(total, response[total.index]) or np.allclose(
        total, response.groupby(level=0).diff()[total.index]
    )


@quick
@given(seed=st.integers(0, 2**32 - 1))
def test_the_order_of_rows_and_weights_changes_nothing(key, seed):
    formula, panel, w = problem(key)
    fit = estimate(key, formula, shuffled(panel, seed), each(lambda x: permuted(x, seed), w))
    pd.testing.assert_frame_equal(fit.tidy(), baseline(key).tidy(), rtol=1e-6)
    pd.testing.assert_series_equal(fit.resids, baseline(key).resids, atol=1e-6)


@quick
@given(response=st.floats(-8, 8), regressor=st.floats(-8, 8))
@example(response=8, regressor=-8)
@example(response=-8, regressor=8)
def test_units_of_measurement_change_nothing(key, response, regressor):
    formula, panel, w = problem(key)
    powers = dict.fromkeys(["y", *CASES[key].with_response], response) | {"extra": regressor}
    rescaled = with_columns(panel, **{x: panel.data[x] * 10.0**p for x, p in powers.items()})
    fit, base = estimate(key, formula, rescaled, w), baseline(key)
    np.testing.assert_allclose(fit.tstats, base.tstats, rtol=1e-3, atol=1e-3)
    assert (
        abs(fit.params["extra"] * 10.0 ** (regressor - response) - base.params["extra"])
        < 1e-3 * base.std_errors["extra"]
    )
    assert fit.sigma2 == pytest.approx(base.sigma2 * 100.0**response, rel=1e-3, abs=0)
    assert len(fit.warnings) == len(base.warnings)


def test_column_names_with_spaces(key):
    formula, panel, w = problem(key)
    renamed = panel.with_data(panel.data.rename(columns={"y": "my y", "extra": "extra (%)"}))
    formula = re.sub(r"\by\b", "`my y`", formula).replace("extra", "`extra (%)`")
    fit = estimate(key, formula, renamed, w)
    np.testing.assert_allclose(fit.params, baseline(key).params, rtol=1e-9)
    assert "extra (%)" in set(fit.impacts()["variable"])


def test_islands(key):
    assert_as_promised(key, "Islands", "u00", *problem(key, "island"))


def test_a_disconnected_graph(key):
    assert_sound(estimate(key, *problem(key, "split")))


def test_an_unbalanced_panel(key):
    formula, panel, w = problem(key)
    fewer = panel.with_data(panel.data.query("not (unit == 'u03' and period == 4)"))
    assert_as_promised(key, "Unbalanced", r"u03 in 4.*sp\.iv", formula, fewer, w)


def test_a_missing_period(key):
    formula, panel, w = problem(key)
    gappy = sp.Panel(panel.data.query("period != 4"), "unit", "period", step=1)
    assert_as_promised(key, "Missing period", "gap after 3", formula, gappy, w)


def test_changing_weights(key):
    formula, panel, w = problem(key)
    changing = (
        w if isinstance(w, sp.PeriodWeights) else sp.PeriodWeights(dict.fromkeys(panel.periods, w))
    )
    assert_as_promised(key, "Changing weights", "constant over time", formula, panel, changing)


def test_several_matrices(key):
    formula, panel, w = problem(key)
    far = sp.Weights(np.roll(np.eye(len(panel.units)), 5, axis=1), panel.units)
    assert_as_promised(
        key, "Several matrices", "one", f"{formula} + far(extra)", panel, {"W": w, "far": far}
    )


def test_a_categorical_term(key):
    formula, panel, w = problem(key)
    panel = with_columns(panel, g=np.random.default_rng(2).choice(list("abc"), len(panel.data)))
    assert_as_promised(key, "Categorical terms", r"\bg\b", f"{formula} + g", panel, w)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(zero)", r"log\(zero\) is undefined.*u03 in 4"),
        ("gap", "gap is missing or infinite for u03 in 4"),
        ("constant", "constant"),
        ("double", "double"),
        ("extar", "Did you mean 'extra'"),
    ],
)
def test_a_faulty_term_is_named(key, term, message):
    formula, panel, w = problem(key)
    data = panel.data
    here = (data["unit"] == "u03") & (data["period"] == 4)
    faulty = {"zero": data["extra"].mask(here, 0), "gap": data["extra"].mask(here)}
    panel = with_columns(panel, constant=3.0, double=2 * data["extra"], **faulty)
    with pytest.raises(sp.SpatialPanelError, match=message):
        estimate(key, f"{formula} + {term}", panel, w)


def test_a_mistyped_unit_gets_a_suggestion(key):
    formula, panel, w = problem(key)
    with pytest.raises(sp.WeightsError, match=r"u03x.*Did you mean 'u03'"):
        estimate(
            key, formula, with_columns(panel, unit=panel.data["unit"].replace("u03", "u03x")), w
        )


@pytest.mark.parametrize("periods", [1, 2, 3])
def test_few_periods_work_or_are_refused(key, periods):
    formula, panel, w = problem(key)
    short = panel.with_data(panel.data[panel.data["period"].isin(panel.periods[:periods])])
    try:
        fit = estimate(key, formula, short, w)
    except sp.SpatialPanelError as error:
        assert periods == 3 or "period" in str(error)
    else:
        assert periods > 1
        assert_sound(fit)


def test_a_response_without_noise_is_refused_or_fitted(key):
    formula, panel, w = problem(key)
    try:
        fit = estimate(key, formula, with_columns(panel, y=2 * panel.data["extra"]), w)
    except sp.SpatialPanelError:
        return
    assert fit.params["extra"] == pytest.approx(2, abs=1e-4)


def test_arithmetic_in_a_term_equals_a_ready_column(key):
    formula, panel, w = problem(key)
    squared = with_columns(panel, extra=panel.data["extra"] ** 2)
    formula += "" if key == "coevolution_gmm" else " + W(extra)"  # which has no Durbin terms
    ready = estimate(key, formula, squared, w)
    written = formula.replace("+ extra", "+ I(extra ** 2)").replace("(extra)", "(extra ** 2)")
    fit = estimate(key, written, panel, w)
    np.testing.assert_allclose(fit.params, ready.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        fit.impacts()["estimate"], ready.impacts()["estimate"], rtol=1e-6, atol=1e-9
    )
