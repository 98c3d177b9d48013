import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.inputs.labels import match_labels


def panel_over(periods, **options):
    return sp.Panel(pd.DataFrame({"u": "a", "t": periods}), "u", "t", **options)


@pytest.mark.parametrize(
    "latest_first",
    [
        ["10", "9", "8"],
        [2010.0, 2005.0, 2000.0],
        ["2002Q1", "2001q4", "Q3 2001"],
        ["2001m11", "2001m10", "2001m9"],
        ["2001年11月", "2001年10月", "2001年9月"],
        ["Apr 2001", "Mar 2001", "Feb 2001"],
        ["31/03/2001", "28/02/2001", "31/01/2001"],
        pd.Categorical(["late", "middle", "early"], ["early", "middle", "late"], ordered=True),
    ],
)
def test_periods_are_ordered_by_time(latest_first):
    panel = panel_over(latest_first)
    assert list(panel.data["t"]) == list(panel.periods)[::-1]


def test_arrow_columns_are_read_like_others():
    pyarrow = pytest.importorskip("pyarrow")
    periods = pd.array(["2001m10", " 2001m9"], dtype=pd.ArrowDtype(pyarrow.string()))
    assert list(panel_over(periods).periods.month) == [9, 10]


@pytest.mark.parametrize(
    ("periods", "options", "message"),
    [
        (["01/02/2001", "01/03/2001"], {}, "dayfirst=True"),
        ([2000, 2001, 2003], {}, "2001 to 2003.*step=1"),
        ([2000, 2001, 2003], {"step": 2}, "2001, 2003 are not a whole number of steps"),
        ([2000, 2001], {"step": pd.DateOffset(years=1)}, "must be a number"),
        (["early", "late"], {}, "cannot be put in time order"),
        ([2000, None], {}, "no label in rows 1"),
        (["2001Q1", "2001q1"], {}, "more than one row for a in 2001Q1"),
    ],
)
def test_unclear_periods_are_refused(periods, options, message):
    with pytest.raises(sp.DataError, match=message):
        panel_over(periods, **options)


def test_dayfirst_settles_a_date():
    dates = ["01/02/2001", "01/03/2001"]
    assert list(panel_over(dates, dayfirst=True).periods.month) == [2, 3]
    assert list(panel_over(dates, dayfirst=False).periods.day) == [2, 3]


def test_codes_match_however_they_are_stored():
    assert list(match_labels([1001.0, 2.0, 3.0], ["2", "01001"])) == [1, 0, -1]
    assert list(match_labels([" new  york", "NA"], ["NA", "New York"])) == [1, 0]
    with pytest.raises(sp.DataError, match="cannot be paired"):
        match_labels([1], ["01", "001"])


def test_similar_units_need_a_decision():
    data = pd.DataFrame({"u": ["Ohio", "OHIO "], "t": [1, 2]})
    with pytest.raises(sp.DataError, match="similar_labels"):
        sp.Panel(data, "u", "t")
    assert len(sp.Panel(data, "u", "t", similar_labels="merge").units) == 1
    assert len(sp.Panel(data, "u", "t", similar_labels="distinct").units) == 2
    assert list(data["u"]) == ["Ohio", "OHIO "]


def test_balanced_keeps_the_complete_units():
    data = pd.DataFrame({"u": list("abb"), "t": [1, 1, 2], "x": 0}).set_index(["u", "t"])
    assert list(sp.Panel(data, "u", "t").balanced().units) == ["b"]


@pytest.mark.parametrize("unit", ["stat", ["state", "year"]])
def test_an_unknown_column_is_refused_with_the_known_ones(unit):
    with pytest.raises(sp.DataError, match=r"no column.*state"):
        sp.Panel(pd.DataFrame({"state": [1], "year": [1]}), unit)
