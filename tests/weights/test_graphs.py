import geopandas
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import lat2W
from shapely import Point, box

import spatialpanel as sp


def pairs(w):
    rows, columns = w.sparse.nonzero()
    return set(zip(w.ids[rows], w.ids[columns], strict=True))


def both_ways(*links):
    return {tuple(link) for link in links} | {tuple(link[::-1]) for link in links}


def test_edges_keep_direction_weight_and_islands():
    edges = pd.DataFrame({"weight": [2, 3, 5], "neighbor": list("bac"), "focal": list("aba")})
    before = edges.copy()
    w = sp.weights.from_edges(edges, ids=list("dcba"))
    assert w.ids.tolist() == list("dcba")
    assert w.to_frame().loc[list("ab"), list("abc")].to_numpy().tolist() == [[0, 2, 5], [3, 0, 0]]
    assert w.islands.tolist() == ["d", "c"]
    pd.testing.assert_frame_equal(edges, before)


def test_repeated_edges_count_once_and_codes_match_across_spellings():
    edges = [("01001", 1003.0), ("01001", 1003.0), ("1003", 1001.0)]
    for ids in ([1001, 1003], None):
        w = sp.weights.from_edges(edges, ids, symmetric=True)
        assert w.sparse.toarray().tolist() == [[0, 1], [1, 0]]


def test_one_way_lists_are_queried():
    with pytest.warns(sp.SpatialPanelWarning, match="symmetric=True"):
        sp.weights.from_edges([("a", "b")])
    assert pairs(sp.weights.from_edges([("a", "b")], symmetric=False)) == {("a", "b")}


def test_libpysal_adjacency_with_an_island_and_an_empty_list():
    graph = Graph.from_dicts({"a": ["b"], "b": ["a"], "c": []})
    assert sp.weights.from_edges(graph.adjacency).islands.tolist() == ["c"]
    assert sp.weights.from_edges([], ids=["a", "b"]).islands.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([("a", "b", 1), ("a", "b", 2)], {}, "a to b have more than one weight"),
        ([("a", "b", 1), ("b", "a", 2)], {"symmetric": True}, "more than one weight"),
        ([("a", "a")], {}, "diagonal.* a"),
        ([("a", None)], {}, "lack a unit"),
        ([("a", "b", "strong")], {}, "numeric weight"),
        ([("Ohio", "Iowa")], {"ids": ["Ohio", "Iowah"]}, "Iowa. Did you mean 'Iowah'"),
        (pd.DataFrame({"from": ["a"], "to": ["b"], "year": [2001]}), {}, 'named "weight"'),
        (["ab", "bc"], {}, "Each link must be"),
        ([], {}, "no links"),
    ],
)
def test_bad_edges_are_named(edges, options, message):
    with pytest.raises(sp.WeightsError, match=message):
        sp.weights.from_edges(edges, **options)


@pytest.mark.parametrize("name", ["us_states_dc", "nc_counties"])
def test_contiguity_of_the_bundled_shapes_equals_the_bundled_links(name):
    where = sp.datasets.geography(name)
    shuffled = where.shapes.sample(frac=1, random_state=0)
    assert pairs(sp.weights.contiguity(shuffled)) == pairs(where.contiguity)


def test_contiguity_rules_t_junctions_and_gaps():
    # b lies along a's top with no vertex in common, c meets a at a corner, d just misses a.
    boxes = [box(0, 0, 3, 1), box(1, 1, 2, 2), box(3, 1, 4, 2), box(-1, 0, -0.01, 1)]
    shapes = geopandas.GeoDataFrame({"name": list("abcd")}, geometry=boxes, index=[7, 7, 2, 1])
    assert pairs(sp.weights.contiguity(shapes, "name", rule="rook")) == both_ways("ab")
    assert pairs(sp.weights.contiguity(shapes, "name")) == both_ways("ab", "ac")
    bridged = sp.weights.contiguity(shapes, "name", tolerance=0.011)
    assert pairs(bridged) == both_ways("ab", "ac", "ad")
    assert sp.weights.contiguity(shapes, "name", tolerance=0.009).islands.tolist() == ["d"]
    with pytest.raises(sp.WeightsError, match=r"own label.*7"):
        sp.weights.contiguity(shapes)
    with pytest.raises(sp.WeightsError, match="Did you mean 'name'"):
        sp.weights.contiguity(shapes, "nmae")


def test_contiguity_names_what_is_not_a_polygon():
    shapes = geopandas.GeoSeries([box(0, 0, 1, 1), Point(0, 0), None], index=list("abc"))
    with pytest.raises(sp.WeightsError, match="b, c are not polygons"):
        sp.weights.contiguity(shapes)


@pytest.mark.parametrize("rule", ["rook", "queen"])
def test_lattice_equals_libpysal(rule):
    theirs = sp.Weights(lat2W(4, 6, rook=rule == "rook"))
    assert pairs(sp.weights.lattice(4, 6, rule=rule)) == pairs(theirs)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (2, 5), (4, 3)])
@pytest.mark.parametrize("rule", ["rook", "queen"])
def test_torus_equals_its_definition(shape, rule):
    cells = np.array(list(np.ndindex(shape)))
    gaps = np.abs(cells[:, None] - cells)
    gaps = np.minimum(gaps, np.array(shape) - gaps)
    expected = (gaps.sum(axis=2) if rule == "rook" else gaps.max(axis=2)) == 1
    w = sp.weights.lattice(*shape, rule=rule, torus=True)
    np.testing.assert_array_equal(w.sparse.toarray(), expected)


def test_circulant_is_that_of_gupta_and_robinson():
    assert sp.weights.circulant(4).sparse.toarray().tolist() == [[0, 1, 0, 1], [1, 0, 1, 0]] * 2
    assert sp.weights.circulant(7, 2).sparse.toarray()[0].tolist() == [0, 1, 1, 0, 0, 1, 1]
    with pytest.raises(sp.WeightsError, match="more than 4 units"):
        sp.weights.circulant(4, 2)


def test_groups_are_blocks_and_single_blocks_add_up():
    member = np.repeat(["x", "y", "z"], 4)
    w = sp.weights.groups(member)
    np.testing.assert_array_equal(w.sparse.toarray(), np.kron(np.eye(3), 1 - np.eye(4)))
    parts = sum(sp.weights.groups(member, only=name).sparse for name in "xyz")
    assert (parts != w.sparse).nnz == 0
    assert sp.weights.groups({"a": 1, "b": 2, "c": 1}).islands.tolist() == ["b"]
    with pytest.raises(sp.WeightsError, match="group of b is missing"):
        sp.weights.groups({"a": 1, "b": None})


@pytest.mark.parametrize(
    "build",
    [
        lambda: sp.weights.lattice(100_000),
        lambda: sp.weights.circulant(10**9),
        lambda: sp.weights.groups(np.zeros(100_000)),
    ],
)
def test_huge_graphs_are_refused(build):
    with pytest.raises(sp.SpatialPanelError, match="above the limit"):
        build()


@pytest.mark.parametrize("rows", [0, -1, 2.5, "3", True])
def test_sizes_must_be_whole_and_positive(rows):
    with pytest.raises(sp.WeightsError, match="whole number"):
        sp.weights.lattice(rows)


def test_ids_may_rename_the_rows_but_not_permute_their_own_labels():
    places = pd.DataFrame({"x": [0, 1, 5], "y": 0, "code": [2, 0, 1]}, index=list("bca"))
    shapes = geopandas.GeoSeries([box(x, 0, x + 1, 1) for x in places.x], index=places.index)
    for build in (
        lambda ids: sp.weights.groups(places.x < 2, ids=ids),
        lambda ids: sp.weights.contiguity(shapes, ids),
        lambda ids: sp.weights.distance_band(places, 1, metric="planar", ids=ids),
    ):
        with pytest.raises(sp.WeightsError, match="in another order"):
            build(list("abc"))
        assert pairs(build(list("bca"))) == both_ways("bc")
        assert pairs(build(list("pqr"))) == both_ways("pq")
    numbered = places.set_axis([1, 2, 0])
    w = sp.weights.distance_band(numbered, 1, metric="planar", ids=numbered.code)
    assert pairs(w) == both_ways((2, 0))
