"""One small simulated problem for each estimator, for the tests that they all share."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import spatialpanel as sp
from spatialpanel.book import cells

simulate = sp.simulation
LINKS = sp.games.LinkFunction(gap_elasticity=0.13, floor=0.2)


class Case(NamedTuple):
    draw: Callable
    options: dict
    side: int = 7
    with_response: tuple = ()  # the columns that share the response's unit of measurement
    name: str = ""


STANDARD = partial(simulate.simulate_spatial_panel, periods=8)
FORWARD = partial(simulate.simulate_forward, periods=20, discount=0.5, beta=(1.5, 1.5))
CASES = {
    "qml": Case(STANDARD, {}),
    "qml, dynamic": Case(partial(STANDARD, time_lag=0.3), {"effects": "twoways"}, name="qml"),
    "iv": Case(STANDARD, {}),
    "ols": Case(STANDARD, {}),
    "dynamic_gmm": Case(
        partial(simulate.simulate_short_panel, periods=8, spatial_error=0), {"collapse": True}
    ),
    "endogenous_weights_iv": Case(
        simulate.simulate_endogenous_weights, {"weights_equation": "z ~ lag(z) + x"}
    ),
    "cre_gls": Case(partial(simulate.simulate_cre, periods=8), {}),
    "cre_iv": Case(partial(simulate.simulate_cre, periods=8), {"predetermined": ["x"]}),
    "cre_qml": Case(partial(simulate.simulate_cre_dynamic, periods=8), {}),
    "growth_qml": Case(
        simulate.simulate_growth,
        {"saving": "saving", "dilution": "dilution", "period_length": 5},
        with_response=("saving", "dilution"),
    ),
    "forward_qml": Case(FORWARD, {"discount": 0.5}, 4),
    "forward_nl2s": Case(FORWARD, {"discount": 0.5}, 4),
    "coevolution_gmm": Case(
        partial(simulate.simulate_coevolution, links=LINKS, discount=0.5),
        {"discount": 0.5, "indicators": "z", "links": LINKS},
        4,
    ),
    "stackelberg_qml": Case(
        partial(simulate.simulate_stackelberg, discount=0.5),
        {"discount": 0.5, "grants": "grants"},
        4,
        ("grants",),
    ),
}


def graph(side, kind="whole"):
    """A lattice with unequal, asymmetric weights; or with an island; or cut in two."""
    matrix = sp.weights.lattice(side).sparse.toarray()
    matrix *= np.random.default_rng(0).uniform(0.5, 1, matrix.shape)
    if kind != "whole":
        cut = 1 if kind == "island" else 2 * side
        matrix[:cut, cut:] = matrix[cut:, :cut] = 0
    return sp.Weights(matrix, [f"u{j:02d}" for j in range(side**2)]).standardize("row")


@cache
def problem(key, kind="whole"):
    """A formula, a panel and weights. Every formula ends with an irrelevant regressor, `extra`."""
    case = CASES[key]
    w = graph(case.side, kind)
    draw = case.draw(graph(case.side) if key == "growth_qml" else w, seed=0)
    data = draw.panel.data
    data = data.assign(extra=np.random.default_rng(1).uniform(1, 2, len(data)))
    return (
        f"{draw.formula} + extra",
        draw.panel.with_data(data),
        w if key == "growth_qml" else draw.w,
    )


def estimate(key, formula, panel, w):
    case = CASES[key]
    return getattr(sp, case.name or key)(formula, panel, w, **case.options)


def promised(key, column):
    """What the book's table says about an estimator."""
    text = cells("start/choosing.ipynb")[0][1].split("## What each estimator accepts")[1]
    header, _, *rows = (
        [x.strip(" `") for x in row.split("|")] for row in re.findall(r"^\|(.*)\|$", text, re.M)
    )
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}[CASES[key].name or key][
        column
    ]
