import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp

DENSE = np.array([[0, 1.5, 0, 2], [1, 0, 0, 0], [0, 0, 0, 0], [0, 3, 0, 0]])
W = sp.Weights(DENSE, list("abcd"))


def test_rows_and_columns_are_matched_by_label():
    shuffled = sp.Weights(W.to_frame().loc[list("dbac"), list("cadb")].rename(columns=str.upper))
    np.testing.assert_array_equal(shuffled.aligned(W.ids).to_frame(), DENSE)
    np.testing.assert_array_equal(W.subset(["d", "b"]).to_frame(), [[0, 3], [0, 0]])


def test_scalings_equal_their_definitions_and_leave_the_original():
    divisors = {
        "row": np.array([[3.5], [1], [1], [3]]),
        "spectral": np.abs(np.linalg.eigvals(DENSE)).max(),
        "minmax": 3.5,
    }
    for method, divisor in divisors.items():
        np.testing.assert_allclose(W.standardize(method).to_frame(), DENSE / divisor)
    np.testing.assert_array_equal(W.to_frame(), DENSE)
    assert W.standardize().scaling == "row-standardised, islands: c"


@pytest.mark.parametrize(
    ("source", "ids", "message"),
    [
        (DENSE, None, "needs the labels"),
        (DENSE, list("abc"), "there are 3 ids"),
        (DENSE, list("abca"), "look at: a"),
        (np.where(DENSE == 3, np.nan, DENSE), list("abcd"), "of d are missing"),
        (pd.DataFrame(DENSE, list("abcd"), list("abce")), None, "no column: d"),
        (W.to_frame(), list("abcd"), "its own labels"),
        (W, list("badc"), "in another order"),
    ],
)
def test_unclear_weights_are_refused(source, ids, message):
    with pytest.raises(sp.WeightsError, match=message):
        sp.Weights(source, ids)


def test_rows_that_are_only_numbered_can_be_named():
    named = sp.Weights(sp.Weights(DENSE, range(4)), ids=[3, 2, 1, 0])
    assert named.to_frame().loc[3, 2] == 1.5


def test_period_weights_are_found_by_any_spelling_of_the_period():
    changing = sp.PeriodWeights({"2001q2": W, "2001q1": W.standardize()})
    assert changing[pd.Period("2001Q2")] is W and "2001Q3" not in changing
    with pytest.raises(sp.WeightsError, match="same period"):
        sp.PeriodWeights({"2001q1": W, "2001Q1": W})
