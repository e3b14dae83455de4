"""Stata, SPSS, R and Arrow columns are read as their own programs show them."""

import datetime
import gzip
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

import jaxroy as jr
from jaxroy.data.files.read import read_table
from jaxroy.data.table import select_columns
from tests.data.samples import assert_same_model, build, with_cell

NA = -(2**31)  # among R's integers


def cells(path, name):
    return [None if pd.isna(cell) else cell for cell in select_columns(path, [name])[name]]


def swap_bytes(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new))


def test_stata_labels_dates_and_extended_missing_values(table, tmp_path):
    table["grade"] = np.resize([1, 2, 4], len(table))
    table["day"] = [datetime.date(year, 3, 1) for year in table.year]
    pyreadstat.write_dta(
        with_cell(table, "x", 4, "z"),
        path := tmp_path / "a.dta",
        variable_value_labels={"grade": {1: "low", 2: "mid", 4: "high"}, "d": {0: "control", 1: "treated"}},
        missing_user_values={"x": ["z"]},
    )
    assert_same_model(build("roy", path, "x + grade"), build("roy", table.drop(4), "x + grade"))
    assert build("tobit", path, "C(grade)").coords["term"][1:] == ("C(grade)[T.2]", "C(grade)[T.4]")
    assert select_columns(path, ["day"]).day.iloc[0] == pd.Timestamp("2001-03-01")


@pytest.mark.parametrize(("encoding", "word"), [("cp932", "東京・大阪"), ("cp1252", "São €"), ("utf-8", "東京")])
def test_text_in_an_old_stata_file(table, tmp_path, encoding, word):
    raw = word.encode(encoding)
    table.assign(region="Q" * len(raw)).to_stata(path := tmp_path / "a.dta", version=117)
    path.write_bytes(path.read_bytes().replace(b"Q" * len(raw), raw))
    assert set(read_table(path).region) == {word}


def test_spss_labels_and_declared_missing_values(table, tmp_path):
    coded = table.assign(x=table.x.mask(table.index == 4, -99))
    labels = {"d": {0: "control", 1: "treated"}}
    pyreadstat.write_sav(coded, path := tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"x": [-99]})
    assert_same_model(build("roy", path), build("roy", table.drop(4)))


@pytest.mark.parametrize(
    ("display", "count", "shown"),
    [
        *((display, 21915, "2020-01-01") for display in ("%td", "%-td", "%d", "%dM_d,_CY", "%tdDD/NN/CCYY")),
        ("%tcDDmonCCYY_HH:MM", 21915 * 864e5 + 1500, "2020-01-01 00:00:01.5"),
        ("%tC", 21915 * 864e5 + 27_000, "2020-01-01"),
        ("%tCCCYY", 4383 * 864e5, "1972-01-01"),
        ("%tq", 240, 240),
        ("ADATE10", 13_797_216_000, "2020-01-01"),
        ("QYR8", 13_797_216_000, "2020-01-01"),
        ("DATETIME20", 13_797_216_060, "2020-01-01 00:01"),
        ("TIME8", 90, 90),
    ],
)
def test_display_formats_of_dates(tmp_path, display, count, shown):
    write, name = (pyreadstat.write_dta, "a.dta") if display[0] == "%" else (pyreadstat.write_sav, "a.sav")
    write(pd.DataFrame({"t": [count, np.nan]}), tmp_path / name, variable_format={"t": display})
    assert cells(tmp_path / name, "t") == [pd.Timestamp(shown) if isinstance(shown, str) else shown, None]


def test_a_code_among_dates_stops_only_its_column(tmp_path):
    frame = pd.DataFrame({"t": [1.0, 99999999], "y": [1, 2]})
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format={"t": "%td"})
    assert cells(path, "y") == [1, 2]
    with pytest.raises(jr.InputError, match="t has a date outside the years 1 to 9999 in row 2"):
        cells(path, "t")


@pytest.mark.parametrize(("version", "release"), [(118, b"118"), (119, b"119"), (118, b"120"), (119, b"121")])
def test_new_stata_formats_with_old_bytes(tmp_path, version, release):
    frame = pd.DataFrame(
        {
            "voilà": ["東京", "là"],
            "old": ["cafQ", ""],
            "note": "cafQ",
            "remark": "là 東",
            "rate": np.float32([0.1, np.nan]),
        }
    )
    labels = {"old": "cafQ", "rate": "率" * 80}
    frame.to_stata(path := tmp_path / "a.dta", version=version, variable_labels=labels, convert_strl=["note", "remark"])
    swap_bytes(path, b"cafQ", "Côte".encode("cp1252"))
    swap_bytes(path, b"<release>%d" % version, b"<release>" + release)
    assert (cells(path, "voilà"), cells(path, "old")) == (["東京", "là"], ["Côte", None])
    assert read_table(path).rate.dtype == "float32"
    assert cells(path, "remark") == ["là 東"] * 2
    with pytest.raises(jr.InputError, match="note is a strL that is not UTF-8"):
        cells(path, "note")


def test_stata_alias_variables_get_a_remedy(tmp_path):
    pd.DataFrame({"y": [0.5]}).to_stata(path := tmp_path / "a.dta", version=118, write_index=False)
    swap_bytes(path, b"<release>118", b"<release>120")
    swap_bytes(path, b"<variable_types>\xf6", b"<variable_types>\xf5")
    with pytest.raises(jr.InputError, match="alias variables.*frunalias"):
        read_table(path)


@pytest.mark.parametrize(("write", "name"), [(pyreadstat.write_dta, "a.dta"), (pyreadstat.write_sav, "a.sav")])
def test_a_stated_encoding_and_a_bad_label(tmp_path, write, name):
    write(pd.DataFrame({"y": [1.0], "town": ["QQQQ"]}), path := tmp_path / name, column_labels={"y": "QQQQ"})
    swap_bytes(path, b"QQQQ", "Łódź".encode("cp1250"))
    assert cells(path, "y") == [1]
    assert cells(read_table(path, encoding="cp1250"), "town") == ["Łódź"]
    with pytest.raises(jr.InputError, match="town has text that is not in the encoding utf-8.*encoding="):
        cells(read_table(path, encoding="utf-8"), "town")


def r_object(values, **attributes):
    """R's serialisation of a vector or a list, since rdata cannot write the classes of haven and the tidyverse."""
    kind, pack = {
        int: (13, struct.Struct(">i").pack),
        float: (14, struct.Struct(">d").pack),
        str: (16, lambda cell: struct.pack(">ii", 0x8009, len(cell.encode())) + cell.encode()),
        bytes: (19, bytes),
    }[type(values[0])]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    parts = [struct.pack(">ii", flags, len(values)), *map(pack, values)]
    for name, value in attributes.items():
        parts += [struct.pack(">ii", 0x402, 1), r_object([name])[8:], value]
    return b"".join(parts) + struct.pack(">i", 254) * bool(attributes)


def classed(values, classes, **attributes):
    return r_object(values, **attributes, **{"class": r_object(classes.split())})


def tibble(**columns):
    names = {"names": r_object(list(columns)), "row.names": r_object([NA, -3])}
    return classed(list(columns.values()), "tbl_df tbl data.frame", **names)


def rds(content):
    return gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + content)


def times(*labels):
    return [label and pd.Timestamp(label) for label in labels]


TAGGED_NA = struct.unpack(">d", b"\x7f\xf0\x00a\x00\x00\x07\xa2")[0]
CLOCK = {"sec": [1.5, 0.0, np.nan], "min": [2, 0, NA], "hour": [3, 0, NA], "mday": [29, 1, NA], "mon": [1, 0, NA]}
CLOCK |= {"year": [120, 69, NA], "wday": [6, 3, NA]}
R_COLUMNS = {
    "labelled": (
        classed(
            [1.0, 2.0, TAGGED_NA], "haven_labelled vctrs_vctr double", labels=r_object([1.0], names=r_object(["a"]))
        ),
        [1, 2, None],
    ),
    "declared": (
        classed([1, 97, -1], "haven_labelled_spss", na_values=r_object([-1]), na_range=r_object([90.0, np.inf])),
        [1, None, None],
    ),
    "declared text": (classed(["a", "dk", "b"], "haven_labelled_spss", na_values=r_object(["dk"])), ["a", None, "b"]),
    "integer64": (
        classed(np.array([-5, 2**40 + 1, -(2**63)]).view(float).tolist(), "integer64"),
        [-5, 2**40 + 1, None],
    ),
    "Date": (classed([18262.0, 18263.7, np.inf], "Date"), times("2020-01-01", "2020-01-02", None)),
    "IDate": (classed([18262, -1, NA], "IDate Date"), times("2020-01-01", "1969-12-31", None)),
    "POSIXct": (
        classed([1577854800.0, 1593576000.0, np.nan], "POSIXct POSIXt", tzone=r_object(["America/New_York"])),
        times("2020-01-01", "2020-07-01", None),
    ),
    "local POSIXct": (
        classed([1577854800, NA, NA], "POSIXct POSIXt"),
        [datetime.datetime.fromtimestamp(1577854800), None, None],
    ),
    "POSIXlt": (
        classed([r_object(part) for part in CLOCK.values()], "POSIXlt POSIXt", names=r_object(list(CLOCK))),
        times("2020-02-29 03:02:01.5", "1969-01-01", None),
    ),
    "difftime": (classed([1.5, 2.0, np.nan], "difftime", units=r_object(["weeks"])), [1.5, 2, None]),
    "factor": (classed([2, 1, NA], "factor", levels=r_object(["大阪", "東京"])), ["東京", "大阪", None]),
    "scaled": (r_object([-1.0, 0.0, 1.0], dim=r_object([3, 1])), [-1, 0, 1]),
    "named": (r_object([5, 6, NA], names=r_object(["a", "b", "c"]), label=r_object(["Pay"])), [5, 6, None]),
}


@pytest.mark.parametrize("kind", R_COLUMNS)
def test_r_columns(file, kind):
    column, expected = R_COLUMNS[kind]
    assert cells(file(rds(tibble(v=column)), "a.rds"), "v") == expected


def test_an_ordered_factor_keeps_its_order(file):
    column = classed([2, 1, 2], "ordered factor", levels=r_object(["low", "high"]))
    assert read_table(file(rds(tibble(v=column)), "a.rds")).v.dtype == pd.CategoricalDtype(["low", "high"], True)


def test_odd_r_columns_stop_only_a_model_that_uses_them(file):
    odd = {
        "listed": r_object([r_object([1, 2]), r_object(["a"]), r_object([3.0])]),
        "nested": tibble(a=r_object([1, 2, 3]), b=r_object([1, 2, 3]), c=r_object([1, 2, 3])),
        "matrix": r_object([1, 2, 3, 4, 5, 6], dim=r_object([3, 2])),
        "town": r_object(["QQQQ"] * 3).replace(b"\x80\x09\0\0\0\4QQQQ", b"\0\x09\0\0\0\4" + "Łódź".encode("cp1250")),
    }
    path = file(rds(tibble(y=r_object([1, 2, 3]), **odd)), "a.rds")
    assert cells(path, "y") == [1, 2, 3]
    assert cells(read_table(path, encoding="cp1250"), "town") == ["Łódź"] * 3
    for name in odd:
        with pytest.raises(jr.InputError, match=f"^{name} (is a list, a matrix|has text.*encoding=)"):
            cells(path, name)


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, 100)


ARROW_WRITERS = {
    "parquet": pyarrow.parquet.write_table,
    "feather": lambda table, path: pl.from_arrow(table).write_ipc(path, compression="zstd"),
    "FEATHER": lambda table, path: pyarrow.feather.write_feather(table, path, version=1),
    "arrow": write_stream,
    "csv": lambda table, path: pl.from_arrow(table).write_csv(path),
}


@pytest.mark.filterwarnings("ignore:.*[Ff]eather")
@pytest.mark.parametrize(("first", "kind"), [(2**53, pa.int64()), (2**63 - 30, pa.uint64())])
@pytest.mark.parametrize("ending", [*ARROW_WRITERS, "polars", "dict"])
def test_long_ids_with_a_null_stay_distinct(table, tmp_path, first, kind, ending):
    ids = [None, *(first + int(unit) for unit in table.unit[1:])]
    data = pa.table(table.drop(columns=["unit", "region"])).append_column("unit", pa.array(ids, kind))
    if ending in ARROW_WRITERS:
        ARROW_WRITERS[ending](data, data := tmp_path / f"a.{ending}")
    else:
        data = pl.from_arrow(data) if ending == "polars" else data.to_pydict()
    assert [int(unit) for unit in read_table(data).unit.iloc[1:]] == ids[1:]
    assert [int(unit) for unit in build("twfe", data, "x").table.unit] == ids[1:]


def test_parquet_keeps_time_zones_and_single_precision(tmp_path):
    midnight = pd.Timestamp("2020-02-01", tz="Asia/Tokyo")
    columns = {"t": [midnight], "rate": np.float32([0.1]), "far": pa.array([10**7], pa.date32()), "odd": [[1, 2]]}
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    assert str(cells(path, "t")[0]).startswith("2020-02-01 00:00")
    assert read_table(path).rate.dtype == "float32"
    with pytest.raises(jr.InputError, match="odd must hold one number"):
        cells(path, "odd")
