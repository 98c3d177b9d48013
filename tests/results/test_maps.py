import io

import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from shapely import MultiPolygon, Polygon, box

import spatialpanel as sp

matplotlib.use("agg")
# Unit i occupies x from i to i + 1; the first has two parts.
BOXES = [
    MultiPolygon([box(0, 0, 1, 1), box(0, 2, 1, 3)]),
    *(box(i, 0, i + 1, 1) for i in (1, 2, 3)),
]
SHAPES = geopandas.GeoDataFrame({"code": ["01", "02", "03", "04"]}, geometry=BOXES)
VALUES = pd.Series([4.0, -2.0, 0.0], index=pd.Index([3, 1, 2], name="code"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def painted(ax, *points):
    """Read the colours off the rendered picture."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    return np.array([pixels[int(y), int(x)] for x, y in ax.transData.transform(points)])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_values_land_on_their_shapes_with_zero_in_the_middle():
    before = SHAPES.copy()
    ax = sp.choropleth(VALUES, SHAPES.iloc[::-1])
    colours = painted(ax, (0.5, 2.5), (0.5, 0.5), (1.5, 0.5), (2.5, 0.5), (3.5, 0.5))
    expected = matplotlib.colormaps["RdBu_r"]([0.25, 0.25, 0.5, 1.0])[:, :3]
    np.testing.assert_allclose(colours, [*expected, [0.72] * 3], atol=0.01)
    assert legend(ax) == ["no data"]
    assert SHAPES.equals(before)


def test_limits_one_sign_and_given_axes():
    _, ax = plt.subplots()
    assert sp.choropleth(VALUES.abs().astype("Int64"), SHAPES, limits=(0, 8), ax=ax) is ax
    expected = matplotlib.colormaps["viridis"]([0.25, 0.5])[:, :3]
    np.testing.assert_allclose(painted(ax, (0.5, 0.5), (2.5, 0.5)), expected, atol=0.01)


def test_constant_values_take_the_middle_colour():
    ax = sp.choropleth(VALUES * 0, SHAPES)
    middle = matplotlib.colormaps["viridis"](0.5)[:3]
    np.testing.assert_allclose(painted(ax, (0.5, 0.5))[0], middle, atol=0.01)


def test_only_insignificant_units_are_hatched():
    ax = sp.choropleth(VALUES, SHAPES, significant=(VALUES != 0).iloc[::-1])
    (hatched,) = [c for c in ax.collections if c.get_hatch()]
    assert [path.get_extents().x0 for path in hatched.get_paths()] == [1]
    assert legend(ax) == ["no data", "not significant"]


def test_categories_and_dollar_signs_stay_text():
    broken = r"$\nonsense{$"  # fails to render if read as mathematics
    kinds = pd.Series({"01": broken, "02": "_b", "03": broken, "04": "_b"})
    ax = sp.choropleth(kinds, SHAPES, ids="code", title=broken)
    assert legend(sp.choropleth(VALUES > 0, SHAPES, significant=VALUES > 0))[:2] == [
        "False",
        "True",
    ]
    first, second, third = painted(ax, (0.5, 0.5), (1.5, 0.5), (2.5, 0.5))
    assert (first == third).all() and (first != second).any() and legend(ax)[1] == "_b"
    sp.choropleth(VALUES.rename(broken), SHAPES).figure.savefig(io.BytesIO())


def test_degrees_are_drawn_with_equal_areas():
    shapes = geopandas.GeoSeries([box(0, 0, 1, 1), box(0, 59.5, 1, 60.5)], crs=4326)
    ax = sp.choropleth(pd.Series([1, 2]), shapes)
    paths = [path for collection in ax.collections for path in collection.get_paths()]
    south, north = (Polygon(path.vertices).area for path in paths)
    assert north / south == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES.rename({3: 9}), {}, "no shape for 9"),
        (pd.concat([VALUES, VALUES]), {}, "one entry for each unit"),
        (VALUES.to_numpy(), {}, "must be a Series"),
        (VALUES * np.nan, {}, "All the values are missing"),
        (1 / VALUES, {}, "02 are infinite"),
        (VALUES, {"significant": VALUES / 10}, "True or False"),
        (VALUES, {"significant": (VALUES > 0).drop(1)}, "neither for 01"),
        (VALUES, {"limits": (1, 0)}, "lower first"),
    ],
)
def test_mistakes_are_named(values, options, message):
    with pytest.raises(sp.DataError, match=message):
        sp.choropleth(values, SHAPES, **options)
