import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import asymmetric_weights, panel_of

import spatialpanel as sp

W = asymmetric_weights(20)
Y, X, Z = np.random.default_rng(0).normal(size=(3, 6, 20))
PANEL = panel_of(W.ids, y=Y, x=X, z=Z)


@pytest.fixture(scope="module")
def fit():
    return sp.ols("y ~ x + W(x) + lag(x, 2) + x:z", PANEL, W, effects="none")


def test_inference_equals_the_textbook(fit):
    table, t = fit.tidy(0.9).set_index("term"), stats.t(fit.nobs - 5)
    np.testing.assert_allclose(table["pvalue"], 2 * t.sf(abs(fit.params / fit.std_errors)))
    np.testing.assert_allclose(table["upper"], fit.params + t.ppf(0.95) * fit.std_errors)
    assert fit.resids.index.names == ["unit", "period"]
    assert np.isclose((fit.resids + fit.fitted_values)["u0003", 2004], Y[4, 3])


def test_wald_equals_the_literal_statistic(fit):
    r = np.array([[0, 1, 2, 0, 0], [0, 0, 0, 1, -1]])
    gap = r @ fit.params - [1, 0]
    literal = gap @ np.linalg.solve(r @ fit.cov.to_numpy() @ r.T, gap)
    for text in (
        "x + 2*W(x) = 1, lag(x, 2) = x:z",
        ["x/2 + W( x ) = .5", "lag(x,2) - x:z", "x:z = lag(x, 2)"],
    ):
        test = fit.wald_test(text)
        assert np.isclose(test.statistic, literal) and test.df == 2
        assert np.isclose(test.pvalue, stats.chi2(2).sf(literal))


@pytest.mark.parametrize("text", ["W(z) = 0", "x * x = 0", "x = 0, x = 1", "1 = 1", "", "x > 0"])
def test_wald_refuses_what_it_cannot_test(fit, text):
    with pytest.raises(sp.SpatialPanelError):
        fit.wald_test(text)


def test_a_fit_cannot_be_changed_and_can_be_pickled(fit):
    before, params = fit.tidy(), fit.params
    params.iloc[0] = 99
    fit.diagnostics["new"] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.sigma2 = 0
    assert "new" not in fit.diagnostics
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), before)


def test_the_summary_reports_sample_weights_and_doubts():
    with pytest.warns(sp.SpatialPanelWarning, match="treated as exogenous") as raised:
        summary = sp.ols("exp(y) ~ W(y) + lag(x)", PANEL, W).summary()
    assert raised[0].filename == __file__
    for text in ("100 observations", "row-standardised", "lost to lags: 2000", "Warning: W(y)"):
        assert text in summary


def test_compare_matches_terms_by_name(fit):
    printed = pd.DataFrame(
        {"term": ["other", "W(x)"], "estimate": [1.0, 2], "std_error": [0.1, 0.9]}
    )
    table = sp.compare({"Ours": fit, "Theirs": printed}, stars=True)
    assert table.to_frame().loc["W(x)"].tolist() == [
        fit.params["W(x)"],
        fit.std_errors["W(x)"],
        2,
        0.9,
    ]
    assert "2.000**" in table and "2.000***" not in table and "1.000***" in table
    assert sp.compare([fit], terms={"x": "Income"}).blocks[0][0][0] == "Income"
    assert "x, short-run total" in sp.compare([sp.ols("y ~ x + W(x)", PANEL, W).impacts()])


def test_labels_stay_text():
    name = r"<i>$a_b$ & 5% | \x*"
    fit = sp.ols(f"y ~ `{name}`", PANEL.with_data(PANEL.data.rename(columns={"x": name})))
    for table in (fit.summary(), sp.compare({name: fit}, title=name)):
        assert "<i>" not in table.to_html() and "&lt;i&gt;" in table.to_html()
        assert r"\<i\>\$a\_b\$ \& 5% \| \\x\*" in table.to_markdown()
        assert r"\$a\_b\$ \& 5\% \textbar{} \textbackslash{}x" in table.to_latex()
    ax = fit.plot()
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[0].get_text() == name.replace("$", r"\$")


@pytest.mark.parametrize("restrictions", [{"x": 1}, np.eye(5), None])
def test_wald_needs_text(fit, restrictions):
    with pytest.raises(sp.FormulaError, match="as text"):
        fit.wald_test(restrictions)


def test_compare_takes_one_term(fit):
    assert list(sp.compare([fit], terms="W(x)").to_frame().index) == ["W(x)"]
