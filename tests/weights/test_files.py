import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import asymmetric_weights

import spatialpanel as sp

LABELS = ["01001", "NA", "=1+1", "@home", "'-x", "Zürich", "7", "TX", "a,b", "ID", "TO", "云南"]
FORMS = [("gal", "edges"), ("gwt", "edges")]
FORMS += [(kind, layout) for kind in ("csv", "tsv", "xlsx") for layout in ("edges", "matrix")]
W = sp.Weights([[0, 1.5, 0, 2], [1, 0, 0, 0], [0, 0, 0, 0], [0, 3, 0, 0]], list("abcd"))


def assert_same(found, expected):
    np.testing.assert_allclose(
        found.aligned(expected.ids).sparse.toarray(), expected.sparse.toarray(), rtol=1e-15
    )


@pytest.fixture
def read(tmp_path):
    def read(text, name="w.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return sp.read_weights(tmp_path / name, **options)

    return read


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(LABELS), min_size=2, unique=True),
    st.sampled_from(FORMS),
    st.integers(0, 99),
)
def test_what_is_written_reads_back(tmp_path_factory, labels, form, seed):
    rng, n = np.random.default_rng(seed), len(labels)
    matrix = (rng.random((n, n)) < 0.4) * (1 - np.eye(n))
    w = sp.Weights(matrix if form[0] == "gal" else matrix * rng.lognormal(0, 5, (n, n)), labels)
    path = tmp_path_factory.getbasetemp() / f"round.{form[0]}"
    sp.write_weights(w, path, layout=form[1])
    found = sp.read_weights(path, symmetric=False)
    assert set(map(str, found.ids)) == set(labels)
    assert_same(found, w)


@pytest.mark.parametrize("kind", ["gal", "gwt"])
def test_libpysal_reads_ours_and_we_read_its(tmp_path, kind):
    libpysal = pytest.importorskip("libpysal")
    matrix = asymmetric_weights(9).sparse.toarray() * (np.arange(9) != 4)[:, None]
    w = sp.Weights(matrix > 0 if kind == "gal" else matrix, [f"u{j}" for j in range(9)])
    sp.write_weights(w, tmp_path / f"ours.{kind}")
    with warnings.catch_warnings(action="ignore"):
        file = libpysal.io.open(str(tmp_path / f"ours.{kind}"))
        theirs = file.read()
        file.close()
        file = libpysal.io.open(str(tmp_path / f"theirs.{kind}"), "w")
        file.write(theirs)
        file.close()
    assert_same(sp.Weights(theirs), w)
    again = sp.read_weights(tmp_path / f"theirs.{kind}").subset(w.ids)
    np.testing.assert_allclose(again.sparse.toarray(), w.sparse.toarray(), rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c,d\na,0,1.5,0,2\nb,1,0,0,0\nc,0,0,0,0\nd,0,3,0,0\n",
        "W\nid;D;c;b;a;\na;2;0;1,5;0;\nd;0;0;3;0;\n;;;;;\nb;0;0;0;1;\nc;0;0;0;0;\nNote: x\n",
        '"a" "b" "c" "d"\n"a" 0 1.5 0 2\n"b" 1 0 0 0\n"c" 0 0 0 0\n"d" 0 3 0 0\n',
        "4\na 0 1.5 0 2\nb 1 0 0 0\nc 0 0 0 0\nd 0 3 0 0\n",
        "a,b,c,d\n0,1.5,0,2\n1,0,0,0\n0,0,0,0\n0,3,0,0\n",
        "a,b,1.5\na,d,2\nb,a,1\nc,,\nd,b,3\n",
        "Links, 2020\nWeight,To,From\n1.5,b,a\n2,d,a\n1,a,b\n0,c,c\n3,b,d\n* made up\n",
        "one\ttwo\tsize\na\tb\t1,5\na\td\t2\nb\ta\t1\nc\tc\t0\nd\tb\t3\n",
    ],
)
def test_layouts(read, text):
    assert_same(read(text), W)


def test_typed_files(tmp_path):
    W.to_frame().rename_axis("id").to_stata(tmp_path / "w.dta")
    edges = W.to_frame().stack().rename_axis(["from", "to"]).rename("weight").reset_index()
    edges.to_parquet(tmp_path / "w.parquet")
    assert_same(sp.read_weights(tmp_path / "w.dta"), W)
    assert_same(sp.read_weights(tmp_path / "w.parquet"), W)


def test_a_matrix_without_labels_needs_them(read):
    text = pd.DataFrame(W.sparse.toarray()).to_csv(index=False, header=False)
    with pytest.raises(sp.WeightsError, match="ids="):
        read(text)
    assert_same(read(text, ids=W.ids), W)


def test_distances_and_islands_in_a_gwt_file(read):
    text = "0 3 map id\n1 2 41.5\n2 1 41.5\n"
    with pytest.raises(sp.WeightsError, match=r"declares 3 units.*ids="):
        read(text, "w.gwt")
    with pytest.warns(sp.SpatialPanelWarning, match="may be distances"):
        assert read(text, "w.gwt", ids=[1, 2, 3]).sparse.sum() == 83
    assert read(text, "w.gwt", ids=[1, 2, 3], values="links").sparse.sum() == 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", "3\na 2\nb c\nb 1\na\n", "no entry for c"),
        ("w.gal", "2\na 2\nb\nb 1\na\n", "gives a 2 neighbours"),
        ("w.gal", "links\n", "number of units"),
        ("w.gwt", "2\na b\n", "Line 2"),
        ("w.csv", ",a,b,c\na,0,1,0\nb,1,0,\nc,0,1,0\n", "Line 3 has ''"),
        ("w.csv", ",a,b,c\na,0,1,0\nb,1,0,1\nx,0,1,0\n", "no column: x"),
        ("w.csv", ",a,b,c\na,1,1,0\nb,1,0,1\nc,0,1,0\n", "diagonal"),
        ("w.csv", "from,to,weight\na,b,1\nb,a,1\nTotal,,2\n", "Line 4 .* both ends"),
        ("w.csv", "from,to\nab,c\nc,AB\n", "differ only in case"),
    ],
)
def test_faults_are_named(read, name, text, message):
    with pytest.raises(sp.WeightsError, match=message):
        read(text, name)


def test_labels_stay_text_in_spreadsheets(tmp_path):
    w = sp.Weights([[0, 1], [1, 0]], ["=1+1", "{=A1}"])
    sp.write_weights(w, tmp_path / "w.xlsx")
    sp.write_weights(w, tmp_path / "w.csv", layout="matrix")
    assert b"<f" not in zipfile.ZipFile(tmp_path / "w.xlsx").read("xl/worksheets/sheet1.xml")
    assert (tmp_path / "w.csv").read_text().startswith(",'=1+1,")


def test_a_format_that_would_lose_something_is_refused(tmp_path):
    with pytest.raises(sp.WeightsError, match="links only"):
        sp.write_weights(W, tmp_path / "w.gal")
    with pytest.raises(sp.WeightsError, match="New York"):
        sp.write_weights(sp.Weights([[0, 1], [1, 0]], ["New York", "b"]), tmp_path / "w.gwt")
    assert not list(tmp_path.iterdir())


def test_a_header_that_starts_with_source_is_not_a_note(read):
    with pytest.warns(sp.SpatialPanelWarning, match="may be distances"):
        read("source,target,distance\na,b,12\nb,a,12\n")
    w = read("Source,Target,Type,Weight\na,b,Directed,2\nb,a,Directed,3\n")
    assert w.to_frame().loc["b", "a"] == 3


def test_a_first_link_without_a_weight_is_not_a_header(read):
    with pytest.raises(sp.WeightsError, match="Line 1 has 'NA'"):
        read("a,b,NA\nb,a,1\nb,c,1\nc,b,1\n")


def test_ids_cannot_shuffle_the_labels_in_a_header(read):
    text = W.to_frame().to_csv(index=False)
    assert_same(read(text, ids=list("abcd")), W)
    assert list(read(text, ids=list("zyxw")).ids) == list("zyxw")
    with pytest.raises(sp.WeightsError, match="in another order"):
        read(text, ids=list("badc"))
