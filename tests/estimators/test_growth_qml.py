import pickle

import numpy as np
import pytest
from cre_dynamic_dense import assert_maximum, loglik
from support import asymmetric_weights, permuted, shuffled

import spatialpanel as sp
from spatialpanel.estimators.growth_model import TECHNOLOGIES, implied_table

W = asymmetric_weights(30, links=2)
ROLES = {"saving": "saving", "dilution": "dilution", "period_length": 5}


@pytest.fixture(scope="module")
def draw():
    return sp.simulation.simulate_growth(W, 4, noise=0.02, seed=0)


@pytest.fixture(scope="module")
def fit(draw):
    return sp.growth_qml(draw.formula, *draw, **ROLES)


def test_the_fit_maximises_the_literal_likelihood_of_the_economy(draw):
    fit = sp.growth_qml(draw.formula, *draw, time_effects=False, **ROLES)

    def literal(p):
        ratio, speed, gamma3, alpha, gamma2, constant, pi1, pi2, own, sigma2 = p
        lag, rho = np.exp(-5 * speed), gamma3 + gamma2 / (1 - alpha)
        beta, theta = (1 - lag) / (1 - alpha) * np.array([alpha, gamma2 - alpha * gamma3])
        b = [constant, lag, -rho * lag, rho, beta, -beta, theta, -theta, pi1, pi2]
        b, variances = [*b, ratio * pi1, ratio * pi2], (own, ratio * own, ratio**2 * own, sigma2)
        return loglik(fit.design.y, fit.design.x, W.sparse.toarray(), np.array(b), rho, variances)

    columns = ["estimate", "std_error"]
    point, errors = np.vstack(
        [
            fit.implied_parameters("any")[columns][:3],
            fit.implied_parameters("neighbor")[columns],
            fit.tidy()[columns].iloc[[0, 8, 9]],
            fit.tables["variances"].loc[["own", "sigma2"]],
        ]
    ).T
    cov = assert_maximum(fit, literal, point, 2e-4 * errors)
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), errors, rtol=1e-3)


@pytest.mark.parametrize(
    ("estimates", "printed"),
    [("without PIIGS", "without Greece"), ("without Greece", "without PIIGS")],
)
def test_table_4_3_gives_the_other_column_of_table_4_4(estimates, printed):
    b = sp.datasets.published("miranda_4_3", estimates)["estimate"]
    b = b[["lag(y)", "W(y)", "saving", "W(saving)", "ratio"]].to_numpy()
    tables = {x: implied_table(b, np.eye(5), 5, x).loc[x, "estimate"] for x in TECHNOLOGIES}
    for term, value in sp.datasets.published("miranda_4_4", printed)["estimate"][1:].items():
        technology, name = term.split(": ")
        assert tables[technology][name] == pytest.approx(value, abs=1e-4)


def test_a_short_formula_is_completed_whatever_the_names_and_order(draw, fit):
    data = draw.panel.data.assign(y=lambda d: np.exp(d["y"])).rename(columns={"saving": "log s"})
    other = sp.growth_qml(
        "log(y) ~ `log s` + dilution + lag(near(log(y)))",
        shuffled(draw.panel.with_data(data)),
        {"near": permuted(W)},
        saving="`log s`",
        dilution="dilution",
        period_length=5,
    )
    assert other.loglik == pytest.approx(fit.loglik) and "8 terms" in str(other)
    np.testing.assert_allclose(other.implied_parameters(), fit.implied_parameters(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The covariance of the unit effects")
def test_the_four_models_are_nested(draw, fit):
    tests = fit.nested_tests()
    assert tests["df"].tolist() == [3, 6, 7, 3, 4, 1] and (tests["statistic"] > 0).all()
    assert tests.loc["full", "none"]["pvalue"] == fit.diagnostics["likelihood_ratio"].pvalue
    for constraint, contagion in (("none", "free"), ("partial", "proportional")):
        ours = sp.growth_qml(draw.formula, *draw, constraint=constraint, **ROLES)
        same = sp.cre_qml(draw.formula, *draw, time_effects=True, contagion=contagion)
        np.testing.assert_allclose(ours.params, same.params)
        with pytest.raises(sp.EstimationError, match="identified only under"):
            ours.implied_parameters()
    least = sp.growth_qml(draw.formula, *draw, constraint="no_externalities", **ROLES)
    assert least.implied_parameters("neighbor")["estimate"].iloc[1] == pytest.approx(0, abs=1e-12)


def test_productivity_is_recovered_after_pickling(draw, fit):
    found, true = pickle.loads(pickle.dumps(fit)).productivity(), draw.latent["productivity"]
    assert np.std(found["productivity"] - true) < 0.4 * true.std()
    assert np.std(found["spillover"] + 0.4 * W.lag(true)) < 0.4 * np.std(W.lag(true))


def test_a_diverging_economy_has_no_implied_parameters():
    draw = sp.simulation.simulate_cre_dynamic(W, 6, spatial=0, dynamic=1.2, seed=0)
    data = draw.panel.data.assign(z=np.random.default_rng(0).normal(size=210))
    roles = {"saving": "x", "dilution": "z", "period_length": 1}
    with pytest.warns(sp.SpatialPanelWarning):
        fit = sp.growth_qml("y ~ x + z", draw.panel.with_data(data), W, **roles)
    assert "does not exist" in " ".join(fit.warnings)
    for method in (fit.implied_parameters, fit.productivity):
        with pytest.raises(sp.EstimationError, match="speed of convergence does not exist"):
            method()


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [([0.9, 0.5, -0.2, 0, 0], "capital share"), ([0.5, 0.5, 0.1, 0.25, 0], "home externality")],
)
def test_other_parameters_that_do_not_exist(coefficients, message):
    with pytest.raises(sp.EstimationError, match=f"{message} does not exist"):
        implied_table(np.array(coefficients), np.eye(5), 5, "home")


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ("", {"saving": "savings"}, "Did you mean 'saving'"),
        ("", {"saving": "dilution"}, "different terms"),
        ("", {"period_length": 0}, "number of years"),
        ("", {"constraint": "fully"}, "Did you mean 'full'"),
        (" + lag(y, 2)", {}, "no place for lag"),
    ],
)
def test_bad_input_is_refused(draw, extra, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.growth_qml("y ~ saving + dilution" + extra, *draw, **ROLES | options)


def test_weights_that_do_not_sum_to_one_warn(draw):
    with pytest.warns(sp.SpatialPanelWarning, match="sum to one"):
        sp.growth_qml(draw.formula, draw.panel, sp.Weights(0.9 * W.sparse, W.ids), **ROLES)
