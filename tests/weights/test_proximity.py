import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatialpanel as sp

RNG = np.random.default_rng(0)
WORLD = pd.DataFrame(
    {"lat": RNG.uniform(-90, 90, 60), "lon": RNG.uniform(-180, 180, 60)},
    index=[f"p{i}" for i in range(60)],
)
# A grid whose distances are equal only up to rounding, with four more units at one of its points.
CELLS = np.array([*np.ndindex(5, 5), *[(2, 2)] * 4])
GRID = pd.DataFrame(1000 + 0.1 * CELLS, columns=["x", "y"])
STEPS = cdist(CELLS, CELLS) + np.diag(np.full(len(CELLS), np.inf))


def haversine(places):
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy()).T
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across))
    return km + np.diag(np.full(len(km), np.inf))


def dense(w, like):
    return w.subset(like.index).sparse.toarray()


def shuffled(places, seed=1):
    return places.sample(frac=1, random_state=seed)


@pytest.mark.parametrize("k", [1, 5, 59])
def test_knn_on_the_globe_equals_all_pairs(k):
    km = haversine(WORLD)
    expected = km <= np.sort(km)[:, [k - 1]]
    np.testing.assert_array_equal(dense(sp.weights.knn(shuffled(WORLD), k), WORLD), expected)


@pytest.mark.parametrize("k", [1, 2, 4, 7])
@pytest.mark.parametrize("seed", [1, 2])
def test_ties_and_shared_addresses_do_not_depend_on_row_order(k, seed):
    places = shuffled(GRID, seed)
    everyone = sp.weights.knn(places, k, metric="planar", ties="all")
    np.testing.assert_array_equal(dense(everyone, GRID), np.sort(STEPS)[:, [k - 1]] >= STEPS)
    with pytest.warns(sp.SpatialPanelWarning, match="tie for the last"):
        first = sp.weights.knn(places, k, metric="planar")
    ranks = np.argsort(np.argsort(STEPS, kind="stable"))
    np.testing.assert_array_equal(dense(first, GRID), ranks < k)


@pytest.mark.parametrize("cutoff", [3000, 15_000, 30_000])
def test_band_on_the_globe_equals_all_pairs(cutoff):
    w = sp.weights.distance_band(shuffled(WORLD), cutoff)
    np.testing.assert_array_equal(dense(w, WORLD), haversine(WORLD) <= cutoff)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_rings_include_their_outer_edge_and_shared_addresses(unit):
    w = sp.weights.rings(shuffled(GRID) * unit, unit * np.array([0.1, 0.2, 0.3]), metric="planar")
    assert list(w) == ["ring1", "ring2", "ring3"]
    for ring, inner, outer in zip(w.values(), [-1, 1, 2], [1, 2, 3], strict=True):
        np.testing.assert_array_equal(dense(ring, GRID), (inner < STEPS) & (outer >= STEPS))


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, lambda d: 1 / d),
        ({"power": 2, "scale": 10, "floor": 900}, lambda d: (np.maximum(d, 900) / 10) ** -2.0),
        ({"kernel": "exponential", "scale": 500}, lambda d: np.exp(-d / 500)),
        ({"kernel": "gaussian", "scale": 4000}, lambda d: np.exp(-((d / 4000) ** 2) / 2)),
    ],
)
@pytest.mark.parametrize("cutoff", [5000, None])
def test_decay_equals_its_formula(options, kernel, cutoff):
    km = haversine(WORLD)
    w = sp.weights.distance_decay(shuffled(WORLD), cutoff=cutoff, **options)
    np.testing.assert_allclose(dense(w, WORLD), kernel(km) * (km <= (cutoff or 1e5)), rtol=1e-9)


def test_distance_matrix_equals_the_haversine_formula():
    table = sp.weights.distance_matrix(shuffled(WORLD)).loc[WORLD.index, WORLD.index]
    np.testing.assert_allclose(table, np.nan_to_num(haversine(WORLD), posinf=0), rtol=1e-9)


def test_shapes_are_read_by_their_coordinate_system():
    where = sp.datasets.geography("nc_counties")
    expected = sp.weights.distance_decay(where.places, cutoff=None).sparse.toarray()
    metres = where.shapes.to_crs(32119)
    for shapes, options in [
        (where.shapes, {}),
        (metres, {"scale": 1000}),
        (metres, {"metric": "great_circle"}),
    ]:
        w = sp.weights.distance_decay(shapes, cutoff=None, **options)
        # The bundled centroids come from the same outlines before they were rounded.
        np.testing.assert_allclose(w.sparse.toarray(), expected, rtol=0.01)
    points = geopandas.GeoSeries.from_xy(WORLD["lon"], WORLD["lat"], crs=4326)
    assert sp.weights.knn(points, 3).to_frame().equals(sp.weights.knn(WORLD, 3).to_frame())


def test_labels_may_be_a_column_and_the_input_is_left_alone():
    table = pd.DataFrame({"town": list("abc"), "east": [0, 1, 3], "north": [0, 0, 0]})
    before = table.copy()
    w = sp.weights.distance_band(table, 1, metric="planar", ids="town")
    assert w.islands.tolist() == ["c"]
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("places", "options", "message"),
    [
        (GRID, {}, "degrees or planar"),
        (WORLD.to_numpy(), {}, "degrees or planar"),
        (WORLD.to_numpy(), {"metric": "great_circle"}, 'columns "lon" and "lat"'),
        (geopandas.GeoSeries.from_xy([0, 1], [0, 1]), {}, "degrees or planar"),
        (WORLD.set_axis(["lon", "lat"], axis=1), {}, "swapped"),
        (WORLD.assign(lat=WORLD["lat"].drop("p7")), {}, "p7 are not finite"),
        (geopandas.GeoSeries.from_wkt(["POINT (0 0)", None], crs=4326), {}, "1 are not finite"),
        (WORLD.assign(area=1), {"metric": "planar"}, "Which of the columns"),
        (pd.concat([WORLD, WORLD[:1]]), {}, "own label.*p0"),
        (WORLD, {"ids": ["a"]}, "60 units but 1 ids"),
        (WORLD[:1], {}, "needs more than 1 units"),
        (WORLD[:0], {}, "no rows"),
        (None, {}, "table of coordinates"),
    ],
)
def test_doubtful_places_are_refused(places, options, message):
    with pytest.raises(sp.WeightsError, match=message):
        sp.weights.knn(places, 1, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "share a location.*12 and 25"),
        ({"kernel": "exponential"}, "scale="),
        ({"kernel": "exponential", "scale": 1e-6}, "round to zero"),
        ({"floor": -1}, "floor must be"),
        ({"floor": 1, "power": -2}, "power must be"),
    ],
)
def test_doubtful_kernels_are_refused(options, message):
    with pytest.raises(sp.WeightsError, match=message):
        sp.weights.distance_decay(GRID, cutoff=None, metric="planar", **options)


@pytest.mark.parametrize("radii", [[], [2, 1], [0, 1], 5, [1, np.nan]])
def test_radii_must_increase(radii):
    with pytest.raises(sp.WeightsError, match=r"radi(i|us)"):
        sp.weights.rings(WORLD, radii)


def test_too_many_links_are_refused():
    points = np.random.default_rng(1).random((100_000, 2))
    with pytest.raises(sp.SpatialPanelError, match=r"above the limit.*smaller cutoff"):
        sp.weights.distance_decay(points, cutoff=None, metric="planar")
    with pytest.raises(sp.SpatialPanelError, match=r"above the limit.*smaller k"):
        sp.weights.knn(points, 1000, metric="planar")
    with pytest.raises(sp.SpatialPanelError, match=r"above the limit.*share a location"):
        sp.weights.knn(np.zeros((100_000, 2)), 3, metric="planar")
