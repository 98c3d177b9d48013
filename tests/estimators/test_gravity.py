import pickle

import numpy as np
import pandas as pd
import pytest
from support import panel_of

import spatialpanel as sp

RNG, IDS = np.random.default_rng(0), np.array([f"u{i}" for i in range(9)])
Z, Y = RNG.normal(size=(4, 9)), RNG.lognormal(size=(4, 9))
PANEL = panel_of(IDS, z=Z, y=Y)
DISTANCES = pd.DataFrame(RNG.uniform(1, 4, (9, 9)) * (1 - np.eye(9)), IDS, IDS)
CELLS = [(i, j, t) for i in range(9) for j in range(9) for t in (1, 2, 3) if i != j]
FROM, TO, WHEN = RNG.permutation(CELLS)[:190].T
X = np.column_stack([
    -np.log(DISTANCES.to_numpy()[FROM, TO]),
    -np.log((Z[WHEN, FROM] - Z[WHEN, TO]) ** 2 + 0.25) / 2,
    np.log(Y[WHEN - 1, TO] / Y[WHEN - 1, FROM]),
])  # fmt: skip
SIZE = np.exp(2 + X @ [1.5, 0.3, 0.2] + 0.1 * FROM + RNG.normal(0, 0.2, 190))
FLOWS = pd.DataFrame(
    {"origin": IDS[FROM], "destination": IDS[TO], "period": 2000 + WHEN, "m": SIZE}
)
DUMMIES = np.column_stack([np.eye(9)[FROM], np.eye(9)[TO][:, 1:], np.eye(4)[WHEN][:, 2:]])


def fit(flows=FLOWS, panel=PANEL, **changes):
    options = {"flow": "m", "indicators": "z", "floor": 0.5, "action": "y"}
    return sp.gravity_links(flows, panel, DISTANCES, **options | changes)


def clustered(design, residuals, weights=1.0):
    pairs = np.minimum(FROM, TO) * 9 + np.maximum(FROM, TO)
    sums = pd.DataFrame(design * residuals[:, None]).groupby(pairs).sum().to_numpy()
    bread = np.linalg.inv((design.T * weights) @ design)
    factor = len(sums) / (len(sums) - 1) * 189 / (190 - design.shape[1])
    return (factor * bread @ sums.T @ sums @ bread)[:3, :3]


@pytest.mark.parametrize("fixed_effects", [True, False])
def test_least_squares_equals_the_regression_on_dummies(fixed_effects):
    design = np.column_stack([X, DUMMIES if fixed_effects else np.ones(190)])
    params = np.linalg.lstsq(design, np.log(SIZE), rcond=None)[0]
    residuals, result = np.log(SIZE) - design @ params, fit(fixed_effects=fixed_effects)
    np.testing.assert_allclose(result.params, params[:3])
    np.testing.assert_allclose(result.cov, clustered(design, residuals))
    classical = residuals @ residuals / (190 - design.shape[1]) * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(
        fit(fixed_effects=fixed_effects, cov="classical").cov, classical[:3, :3]
    )
    assert result.resids[f"{IDS[FROM[0]]} to {IDS[TO[0]]}", 2000 + WHEN[0]] == pytest.approx(
        residuals[0]
    )
    assert (np.abs(result.params - [1.5, 0.3, 0.2]) < 3 * result.std_errors).all()


@pytest.mark.parametrize("unit", [1, 1e8, 1e-8])
def test_poisson_equals_newtons_method_on_dummies(unit):
    counts, design = np.floor(SIZE), np.column_stack([X, DUMMIES])
    params = np.linalg.lstsq(design, np.log(SIZE), rcond=None)[0]
    for _ in range(15):
        mean = np.exp(design @ params)
        params += np.linalg.solve((design.T * mean) @ design, design.T @ (counts - mean))
    result = fit(FLOWS.assign(m=unit * counts), method="poisson")
    assert (counts == 0).any() and result.nobs == 190
    np.testing.assert_allclose(result.params, params[:3], rtol=1e-8)
    np.testing.assert_allclose(result.cov, clustered(design, counts - mean, mean), rtol=1e-6)


def test_the_fit_hands_on_its_link_function():
    result = pickle.loads(pickle.dumps(fit()))
    links = result.link_function(scale=3)
    found = [links.distance_elasticity, links.gap_elasticity["z"], links.action_elasticity]
    assert found == result.params.tolist() and links.floor == {"z": 0.5} and links.scale == 3


def test_zeros_are_left_out_only_on_request():
    flows = FLOWS.assign(m=FLOWS.m.mask(FLOWS.index < 4, 0))
    with pytest.raises(sp.DataError, match="4 of the flows are zero"):
        fit(flows)
    result = fit(flows, zeros="drop")
    np.testing.assert_allclose(result.params, fit(FLOWS[4:]).params)
    assert "zero left out: 4" in repr(result)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": FLOWS.replace("u3", "u33")}, "origin u33"),
        ({"flows": FLOWS.replace(2003, 2009)}, "period 2009"),
        ({"flows": FLOWS.replace(2003, 2000)}, "in 2000.* need a positive value"),
        ({"flows": FLOWS.query("period == 2001")}, r"ratio\(y\) does not vary"),
        ({"flows": pd.concat([FLOWS, FLOWS[:1]])}, "more than once"),
        ({"flows": FLOWS.assign(m=-1)}, "negative"),
        ({"flows": FLOWS.assign(destination=FLOWS.origin)}, "to itself"),
        ({"flows": FLOWS.assign(m=FLOWS.m * (FROM != 2)), "method": "poisson"}, "all zero"),
        ({"flow": "mm"}, "Did you mean 'm'"),
        ({"action": "z"}, "positive value"),
        ({"floor": None}, "floor of the gap in z"),
        ({"method": "poisson", "cov": "classical"}, "cov='classical'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        fit(**changes)
