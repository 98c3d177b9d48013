import numpy as np
import pandas as pd
import pytest
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp
from spatialpanel.inputs.design import build_design

W = asymmetric_weights(8)
DENSE = W.sparse.toarray()
Y, X, Z = np.random.default_rng(0).uniform(1, 2, (3, 5, 8))
PANEL = panel_of(W.ids, y=Y, x=X, z=Z)


def design(formula, panel=PANEL, w=W, **options):
    return build_design(formula, panel, w, estimator="test", **options)


def column(term, panel=PANEL, w=W, **options):
    return design(f"y ~ {term}", panel, w, **options).x[..., -1]


def changed(**columns):
    return PANEL.with_data(PANEL.data.assign(**columns))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("W(x)", X @ DENSE.T),
        ("W(W(log(x / z)))", np.log(X / Z) @ DENSE.T @ DENSE.T),
        ("lag(x, 2)", X[:-2]),
        ("lag(lag(x))", X[:-2]),
        ("W(lag(y))", Y[:-1] @ DENSE.T),
        ("I(x - lag(x))", np.diff(X, axis=0)),
        ("lag(z) + W(mean(x))", np.tile(DENSE @ X[1:].mean(axis=0), (4, 1))),
        ("W(x):z", X @ DENSE.T * Z),
        ("W(I(x * z))", (X * Z) @ DENSE.T),
        ("np.sqrt(center(x) ** 2)", np.abs(X - X.mean())),
        ("I(period >= 2002)", np.repeat([0, 0, 1, 1, 1], 8).reshape(5, 8)),
        ("I(unit.isin(['u0001']))", np.tile(np.arange(8) == 1, (5, 1))),
        ("Q('x')", X),
        ("ln(x)", np.log(X)),
        ("x*z - z", X * Z),
        ("x:x", X),
        ("I((x > 1.5) + (z > 1.5))", 1.0 * (X > 1.5) + (Z > 1.5)),
        ("center(lag(x))", X[:-1] - X[:-1].mean()),
    ],
)
def test_terms_have_their_literal_values_in_any_order(term, expected):
    np.testing.assert_allclose(column(term), expected)
    np.testing.assert_allclose(column(term, shuffled(PANEL), permuted(W)), expected)


def test_names_keep_the_order_of_the_formula():
    found = design("log(y/z) ~ x:z + W(log(y/z)) + lag(x,2) + log(z)")
    assert found.names == ["Intercept", "x:z", "W(log(y / z))", "lag(x, 2)", "log(z)"]
    assert [c.uses_response for c in found.columns] == [False, False, True, False, False]
    assert found.notes == ("Periods lost to lags: 2000, 2001.",) and not found.warnings
    assert design("y ~ x - 1").names == design("y ~ x", absorb_intercept=True).names == ["x"]
    assert set(design("y ~ 0 + (x + z)**2").names) == {"x", "z", "x:z"}


def test_columns_cannot_shadow_operators():
    panel = changed(W=X.ravel(), mean=Z.ravel(), lag=X.ravel(), log=Z.ravel())
    np.testing.assert_allclose(column("W(W)", panel), X @ DENSE.T)
    np.testing.assert_allclose(column("mean(mean)", panel)[0], Z.mean(axis=0))
    np.testing.assert_allclose(column("lag(log(log))", panel), np.log(Z[:-1]))


def test_categories_are_encoded_before_the_lag_and_on_the_sample():
    group = np.tile(list("abcabcab"), 5)
    found = design("y ~ lag(x) + W(g) + C(period)", changed(g=group))
    assert found.names[2:] == [
        "W(g)[T.b]",
        "W(g)[T.c]",
        *(f"C(period)[T.{t}]" for t in (2002, 2003, 2004)),
    ]
    np.testing.assert_allclose(found.x[0, :, 2], DENSE @ (group[:8] == "b"))
    based = design("y ~ C(g, Treatment('c'))", changed(g=group))
    assert [name[-5:] for name in based.names[1:]] == ["[T.a]", "[T.b]"]


def test_several_and_changing_matrices():
    others = {2000 + t: asymmetric_weights(8, seed=t + 1) for t in range(5)}
    stack = np.array([w.sparse.toarray() for w in others.values()])
    w = {"near": W, "far": sp.PeriodWeights({t: permuted(x) for t, x in others.items()})}
    found = design("y ~ near(x) + far(lag(x)) + lag(far(x))", w=w, constant_weights=False)
    np.testing.assert_allclose(found.x[..., 2], np.einsum("tij,tj->ti", stack[1:], X[:-1]))
    np.testing.assert_allclose(found.x[..., 3], np.einsum("tij,tj->ti", stack[:-1], X[:-1]))
    with pytest.raises(sp.WeightsError, match=r"constant over time.*sp.dynamic_gmm"):
        design("y ~ far(x)", w=w)
    del others[2002]
    with pytest.raises(sp.WeightsError, match="needs weights for 2002"):
        design("y ~ W(x)", w=sp.PeriodWeights(others), constant_weights=False)


def test_a_gap_is_not_bridged():
    panel = sp.Panel(PANEL.data.query("period != 2002"), "unit", "period", step=1)
    found = design("y ~ lag(x)", panel)
    assert list(found.periods) == [2001, 2004]
    np.testing.assert_allclose(found.x[..., 1], X[[0, 3]])
    with pytest.raises(sp.DataError, match="gap after 2001"):
        design("y ~ lag(x)", panel, consecutive=True)


def test_an_absent_neighbour():
    panel, kept = PANEL.with_data(PANEL.data.drop(index=10)), DENSE * (np.arange(8) != 2)
    with pytest.raises(sp.DataError, match="no row for u0002 in 2001"):
        design("y ~ W(x)", panel)
    here = np.arange(8) != 2
    rescaled = column("W(x)", panel, balanced=False)[1]
    np.testing.assert_allclose(rescaled, here * (kept @ X[1]) / kept.sum(axis=1))
    np.testing.assert_allclose(
        column("W(x)", panel, balanced=False, absent="drop")[1], here * (kept @ X[1])
    )
    assert design("y ~ lag(x)", panel, balanced=False).nobs == 30


@pytest.mark.parametrize(
    "term", ["x", "W(x)", "lag(W(x))", "mean(x)", "I(x > 1)", "C(x > 1.5)", "z:x"]
)
@pytest.mark.parametrize("bad", [np.nan, pd.NA])
def test_a_missing_value_is_traced_to_its_cell(term, bad):
    x = pd.array(X.ravel(), dtype="Float64")
    x[10] = bad
    with pytest.raises(sp.DataError, match=r"^x is missing or infinite for u0002 in 2001\."):
        design(f"y ~ {term}", changed(x=x))


def test_a_missing_value_that_the_model_does_not_use_is_harmless():
    found = design("y ~ x + lag(z)", changed(x=np.r_[np.nan, X.ravel()[1:]]))
    np.testing.assert_allclose(found.x[..., 1], X[1:])


def test_a_near_miss_is_reported():
    assert "W(y) is treated as exogenous" in design("log(y) ~ W(y)").warnings[0]
    assert not design("log(y / z) ~ W(log(z))").warnings


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(y) - lag(log(y)) ~ x", r"write I\("),
        ("y + z ~ x", "one expression"),
        ("y/z ~ x", "one expression"),
        ("y ~ W(x + z)", "ambiguous"),
        ("y ~ W(x:z)", "no ':' inside"),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ w(x)", "Did you mean 'W'"),
        ("y ~ lag(x, -1)", "whole number"),
        ("y ~ y:x", "own current y"),
        ("y ~ mean(y)", "own current y"),
        ("y ~ x | z", "several parts"),
        ("y ~ x +", "Cannot read"),
        ("y ~ x + x**2", "not arithmetic"),
        ("y ~ x + (log(x))^2", "not arithmetic"),
        ("y ~ x + x*x", "not arithmetic"),
        ("y ~ x/z", "not arithmetic"),
        ("y ~ z + (x - lag(x))", "not arithmetic"),
        ("log((y + 1)/2) - log((z + 1)/2) ~ x", "not arithmetic"),
        ("y ~ I(x^2)", "a power is written"),
        ("y ~ lag(y) + I(x.diff())", "runs down the rows"),
        ("log(Y) ~ W(log(y))", "same column"),
        ("y ~ W(Q('y'))", "same column"),
        ("y ~ C(1)", "takes one column"),
        ("y", "needs a response"),
        ("unit ~ x", "one column of numbers"),
        ("y ~ np.mean(x)", "one value for each row"),
        ("y ~ " + "W(" * 500 + "x" + ")" * 500, "nests more than"),
        ("y ~ " + "*".join(f"x{j}" for j in range(30)), "expand to more than"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(30)) + ")**9", "expand to more than"),
    ],
)
def test_mistakes_in_a_formula(formula, message):
    with pytest.raises(sp.FormulaError, match=message):
        design(formula)


def test_mistakes_in_the_data():
    with pytest.raises(sp.DataError, match="looks like numbers"):
        design("y ~ log(x)", changed(x=[f"1,{j}00" for j in range(40)]))
    with pytest.raises(sp.DataError, match="logarithm of zero"):
        design("y ~ log(x)", changed(x=np.arange(40)))
    with pytest.raises(sp.DataError, match="more than one row for u0000 in 2000"):
        PANEL.with_data(pd.concat([PANEL.data, PANEL.data[:1]]))
    with pytest.raises(sp.DataError, match="must be a Panel"):
        design("y ~ x", PANEL.data)
    with pytest.raises(sp.WeightsError, match="in the data but not in the weights: u0007"):
        design("y ~ x", w=W.subset(W.ids[:-1]))
    with pytest.raises(sp.WeightsError, match="in the weights but not in the data: u0008"):
        design("y ~ x", w=asymmetric_weights(9))
    with pytest.raises(sp.WeightsError, match="diagonal of the weights is not zero for u0003"):
        sp.Weights(DENSE + np.diag(np.arange(8) == 3), W.ids)


def test_text_in_the_data_is_never_executed(tmp_path):
    name = f"open('{tmp_path.as_posix()}/made', 'w')"
    found = design(
        f"y ~ W(`{name}`) + `{name}` + g", changed(**{name: X.ravel(), "g": [name, "b"] * 20})
    )
    np.testing.assert_allclose(found.x[..., 2], X)
    assert not list(tmp_path.iterdir())


def test_later_edits_do_not_reach_a_design_and_earlier_ones_do():
    panel = changed()
    panel.data["new"] = 2 * panel.data["x"]
    found = design("y ~ new", panel)
    panel.data.loc[0, "new"] = 99.0
    np.testing.assert_allclose(found.evaluate("new")[0][..., 0], 2 * X)


def test_libpysal_objects_go_in_as_they_are():
    libpysal = pytest.importorskip("libpysal")
    other = permuted(W)
    graph = libpysal.graph.Graph.from_sparse(other.sparse, ids=list(other.ids))
    for w in (graph, graph.to_W(), other.to_frame()):
        np.testing.assert_allclose(column("W(x)", w=w), X @ DENSE.T)
