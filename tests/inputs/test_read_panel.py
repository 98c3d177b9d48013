import csv
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpanel as sp

UNITS = ["01001", "NA", "Zürich", "São Paulo"]
CLEAN = pd.DataFrame(
    {
        "code": np.repeat(UNITS, 3),
        "year": [1999, 2000, 2001] * 4,
        "y": np.random.default_rng(0).normal(0, 5000, 12).round(2),
        "x": [1234.0, 987, np.nan, *range(9)],
    }
)
repeatable = settings(max_examples=120, derandomize=True, deadline=None, database=None)


def assert_clean(panel, expected=CLEAN):
    found = panel.data.rename(columns=str.lower)[list(expected)]
    order = list(expected)[:2]
    pd.testing.assert_frame_equal(
        found.sort_values(order, ignore_index=True),
        expected.sort_values(order, ignore_index=True),
        check_dtype=False,
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *names, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sp.read_panel(path, *(names or ("id", "t")), **options)

    return read


@repeatable
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    sep=st.sampled_from(",;\t|"),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", ".", "..", "n/a"]),
    habits=st.sets(st.sampled_from(["sep", "title", "notes", "rows", "columns", "spaces", "case"])),
    order=st.permutations(range(12)),
)
def test_any_mixture_of_habits_gives_the_clean_panel(
    tmp_path_factory, encoding, sep, marks, end, missing, habits, order
):
    def written(x):
        if not isinstance(x, float):
            return str(x)
        return (
            missing
            if np.isnan(x)
            else f"{x:,}".removesuffix(".0").translate({44: marks[0], 46: marks[1]})
        )

    rows = [[name.upper() if "case" in habits else name for name in CLEAN]]
    rows += [[written(x) for x in row] for row in CLEAN.iloc[order].to_numpy().tolist()]
    rows = [[f" {x}  " for x in row] for row in rows] if "spaces" in habits else rows
    rows = [["", *row[:2], "", *row[2:], ""] for row in rows] if "columns" in habits else rows
    if "rows" in habits:
        rows[5:5] = [[], [""] * len(rows[0])]
    rows = [["Output, by code and year"], []] * ("title" in habits) + rows
    rows += [[], ["Source: an office", "2020"], [".. not available"]] * ("notes" in habits)
    text = io.StringIO(newline="")
    text.write(f"sep={sep}{end}" * ("sep" in habits))
    csv.writer(text, delimiter=sep, lineterminator=end).writerows(rows)
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    named = {"encoding": encoding} if encoding == "cp1252" else {}
    assert_clean(sp.read_panel(path, "code", "year", **named))


@pytest.mark.parametrize("kind", ["xlsx", "dta", "parquet"])
def test_other_formats(tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    if kind == "xlsx":
        CLEAN.to_excel(path, index=False, startrow=3, startcol=2, engine="xlsxwriter")
    elif kind == "dta":
        CLEAN.to_stata(path, write_index=False, version=118, value_labels={"year": {1999: "first"}})
    else:
        CLEAN.set_index(["code", "year"]).to_parquet(path)
    assert_clean(sp.read_panel(path, "Code", "YEAR"))
    assert sp.read_panel(path, "code", "year", missing=[987]).data["x"].isna().sum() == 2
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(sp.DataError, match=f"data.{kind} cannot be read"):
        sp.read_panel(path, "code", "year")


def test_the_same_fit_as_from_the_clean_data(tmp_path):
    panel, w = sp.datasets.load("us_productivity")
    messy = panel.data.assign(state=panel.data["state"].str.lower()).rename(columns=str.title)
    messy.sample(frac=1, random_state=0).to_csv(
        tmp_path / "us.csv", sep=";", decimal=",", encoding="utf-16"
    )
    sp.write_weights(w, tmp_path / "us.gwt")
    formula = "log(gsp) ~ W(log(gsp)) + log(pcap) + unemp"
    fit = sp.qml(
        formula,
        sp.read_panel(tmp_path / "us.csv", "state", "year"),
        sp.read_weights(tmp_path / "us.gwt"),
    )
    pd.testing.assert_frame_equal(fit.tidy(), sp.qml(formula, panel, w).tidy())


def test_code_pages(read):
    assert list(read("id,t,x\n云南,1,2\n上海,1,3\n".encode("gbk")).units) == ["上海", "云南"]
    assert list(read("id,t,x\nZürich,1,2\n".encode("cp1252")).units) == ["Zürich"]
    with pytest.warns(sp.SpatialPanelWarning, match="cp1252.*Genève"):
        read("id,t,x\nGenève,1,2\n".encode("cp1252"))
    for name, encoding in [("Москва", "cp1251"), ("臺北市", "big5"), ("서울", "cp949")]:
        content = f"id,t,x\n{name},1,2\n".encode(encoding)
        with pytest.raises(sp.DataError, match=r"line 2.*encoding="):
            read(content)
        assert list(read(content, encoding=encoding).units) == [name]


@pytest.mark.parametrize(
    "periods",
    [
        ["995", "1000", "1005"],
        ["2001Q4", "2002Q1", "2002Q2"],
        ["2001m9", "2001m10", "2001m11"],
        ["30/11/2001", "31/12/2001", "31/01/2002"],
        ["Nov 2001", "Dec 2001", "Jan 2002"],
        ["2001-12-31", "2002-01-01", "2002-01-02"],
        ["1999.0", "2000.0", "2001.0"],
    ],
)
def test_periods_are_ordered_by_time(read, periods):
    panel = read("id,t,x\n" + "".join(f"a,{periods[j]},{j}\n" for j in (2, 0, 1)))
    assert panel.data.sort_values("t")["x"].tolist() == [0, 1, 2]
    assert panel._positions.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        ('id,t,x\na,1,"1,234"\n', {"decimal": "."}, 1234),
        ("id;t;x\na;1;1.234\n", {"decimal": ","}, 1234),
        ("id,t,x\na,01/02/2001,1\na,01/03/2001,2\n", {"dayfirst": True}, 3),
        ("id,t,x\nab,1,1\nAB,2,2\n", {"similar_labels": "merge"}, 3),
        ("id,t,x\na,1,1\na,2,2\na,4,3\n", {"step": 1}, 6),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, value):
    with pytest.raises(sp.DataError, match=f"{next(iter(option))}="):
        read(content)
    assert read(content, **option).data["x"].sum() == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,t,x\n", "no rows"),
        ("idd,t,x\na,1,2\n", "Did you mean 'idd'"),
        ("id,t,x\na,1,2,5\nb,1,3\n", "Line 2 has 4 cells"),
        ("id,t,x,z\na,1,2,5\na,2,3\n", "Line 3 has 3 cells"),
        ("id,t,x\na,1,2\na,2", "Line 3 has 2 cells"),
        ("id,t,x,x\na,1,2,3\n", "repeats x"),
        ("id;t;x\na;1;2,5\nb;1;2.5\n", "mixes decimal marks"),
        ("id,t,x\na,1,2\nTotal,,2\n", "no label in rows 3"),
        ('id,t,x\n"a,1,2\n' + "b,1,2\n" * 30, "Line 2 .* quotation"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(sp.DataError, match=message):
        read(content)


def test_a_last_row_of_missing_values_is_kept_and_notes_are_listed(read):
    panel = read("Title\nid,t,x\na,1,2\na,2,\nSource: none\n")
    assert len(panel.data) == 2 and panel.data.attrs["skipped"] == {1: "Title", 5: "Source: none"}


def test_text_among_numbers_and_categories_in_two_spellings_are_refused_when_used(read):
    panel = read("id,x,y,g\na,1,2,north\nb,2 (e),1,North\nc,3,5,south\nd,4,3,south\n", "id")
    with pytest.raises(sp.DataError, match=r"2 \(e\)"):
        sp.ols("y ~ x", panel)
    with pytest.raises(sp.DataError, match="North, north"):
        sp.ols("y ~ g", panel)


def test_wide_tables(read):
    wide = CLEAN.pivot(index="code", columns="year")
    assert_clean(read(wide["y"].to_csv(), "code", "year", wide="y"), CLEAN[["code", "year", "y"]])
    assert "value" in read(wide["y"].to_csv(), "code", "year").data
    stubs = wide.set_axis([f"{name}_{year}" for name, year in wide.columns], axis=1)
    assert_clean(read(stubs.to_csv(), "code", "year", wide=["y", "x"]))
    stacked = pd.concat({name: wide[name] for name in "yx"}, names=["series"]).to_csv()
    assert_clean(read(stacked, "code", "year", variable="series"))
    with pytest.raises(sp.DataError, match="variable="):
        read(stacked, "code", "year")


@pytest.mark.parametrize("label", [1001, "01001", 1001.0, "1001.0"])
def test_numeric_codes_match_in_any_spelling(read, label):
    panel = read(f"id,x,y\n{label},1,2\n2,3,1\n3,7,7\n4,2,2\n", "id")
    w = sp.Weights(np.roll(np.eye(4), 1, axis=1), ids=["01001", "00002", "00003", "00004"])
    assert sp.ols("y ~ W(x)", panel, w).design.x[0, :, 1].tolist() == [7, 2, 1, 3]


def test_sheets_and_missing_files(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx", engine="xlsxwriter") as book:
        CLEAN[:3].to_excel(book, sheet_name="Old", index=False)
        CLEAN.to_excel(book, sheet_name="New", index=False)
    with pytest.raises(sp.DataError, match=r"Old, New.*sheet="):
        sp.read_panel(tmp_path / "two.xlsx", "code", "year")
    assert_clean(sp.read_panel(tmp_path / "two.xlsx", "code", "year", sheet="new"))
    with pytest.raises(sp.DataError, match=r"Did you mean 'two\.xlsx'"):
        sp.read_panel(tmp_path / "two.xls", "code")


def test_declared_sizes_are_refused_under_a_memory_cap(tmp_path):
    from memory_cap import refusals_under_cap
    from xlsxwriter import Workbook

    with Workbook(tmp_path / "corner.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "id")
        sheet.write(1_000_000, 16_000, 1)
    with (
        zipfile.ZipFile(
            tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive,
        archive.open("xl/sheet.xml", "w") as member,
    ):
        for _ in range(51):
            member.write(bytes(10_000_000))
    CLEAN.to_stata(tmp_path / "rows.dta", version=118)
    content = (tmp_path / "rows.dta").read_bytes()
    (tmp_path / "rows.dta").write_bytes(content.replace(b"<N>\x0c\0\0\0\0", b"<N>\x0c\0\0\0\x01"))
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(600_000_000)
    (tmp_path / "units.gal").write_text("9000000000\na 1\nb\nb 1\na\n")
    calls = [
        f"sp.read_panel({str(tmp_path / x)!r}, 'id')"
        for x in ("corner.xlsx", "packed.xlsx", "long.csv", "rows.dta")
    ]
    found = refusals_under_cap([*calls, f"sp.read_weights({str(tmp_path / 'units.gal')!r})"])
    for message, expected in zip(found, ["limit"] * 3 + ["damaged", "declares"], strict=True):
        assert expected in message


@pytest.mark.parametrize(
    ("cell", "mark"), [("-999.0", -999), ("-999,00", -999), ("-999", -999.0), ("-9.9", "-9.9")]
)
def test_a_numeric_mark_for_missing_matches_any_spelling(read, cell, mark):
    panel = read(f"id;t;x\na;1;{cell}\na;2;999\n", missing=[mark])
    np.testing.assert_array_equal(panel.data["x"], [np.nan, 999])


def test_a_last_unit_without_values_is_not_a_note(read):
    panel = read("id,2000,2001\na,1,2\nb,..,..\nFigures are rough, revised, late\n")
    assert list(panel.units) == ["a", "b"] and len(panel.data.attrs["skipped"]) == 1


def test_a_year_with_a_footnote_is_not_lost_silently(read):
    with pytest.warns(sp.SpatialPanelWarning, match="2002p are not read as periods"):
        read("id,2000,2001,2002p\na,1,2,3\nb,4,5,6\n")
