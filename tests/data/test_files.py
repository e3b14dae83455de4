"""An ordinary file gives the same model as a clean frame, and a faulty one gives a message."""

import bz2
import csv
import gzip
import lzma
import os
import re

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

import jaxroy as jr
from jaxroy.data.files.read import NOTES, read_table
from jaxroy.data.table import select_columns
from tests.data.samples import assert_same_model, build, every_family, warned, with_cell


def text(table, **settings):
    return table.to_csv(index=False, lineterminator="\n", **settings)


def grouped(table, thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return table.assign(income=[f"{value:,.2f}".translate(marks) for value in table.income])


def with_line(table, position, line):
    lines = text(table).splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


TEXTS = {
    "plain": text,
    "semicolons": lambda t: text(t, sep=";"),
    "tabs": lambda t: text(t, sep="\t"),
    "bars": lambda t: text(t, sep="|"),
    "spaces": lambda t: text(t, sep=" "),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "decimal commas and tabs": lambda t: text(t, sep="\t", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "thousands commas": lambda t: text(grouped(t, ",", ".")),
    "thousands points": lambda t: text(grouped(t, ".", ","), sep=";", decimal=","),
    "thousands spaces": lambda t: text(grouped(t, "\u202f", ","), sep=";", decimal=","),
    "thousands apostrophes": lambda t: text(grouped(t, "’", "."), sep=";"),
    "dollars": lambda t: text(t.assign(income=[f"${value:,.2f}" for value in t.income])),
    "minus signs": lambda t: text(t).replace("-", "−"),
    "full-width digits": lambda t: text(t).replace("5", "５"),
    "exponents": lambda t: text(t, float_format="%.9E"),
    "CRLF": lambda t: text(t).replace("\n", "\r\n"),
    "CR": lambda t: text(t).replace("\n", "\r"),
    "no last line end": lambda t: text(t).rstrip(),
    "quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "spaces and quotes": lambda t: text(t, quoting=csv.QUOTE_NONNUMERIC).replace(",", " , "),
    "spaces around": lambda t: text(t).replace(",", " , "),
    "title": lambda t: "Table 1: wages, by region\n\n" + text(t),
    "padded title": lambda t: "Survey;;;;;;;;\nExported;2024-01-31;;;;;;;\n;;;;;;;;\n" + text(t, sep=";", decimal=","),
    "comments": lambda t: "# made by a, b, c, d, e, f, g, h, i, j, k\n" + text(t),
    "group names": lambda t: "Who,,Choice,Choice,Data,Data,Data,Data,Data\n" + text(t),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "empty rows": lambda t: with_line(t, 5, "\n,,,,,,,,\n  ") + ",,,,,,,,\n\n",
    "one row with spare delimiters": lambda t: with_line(t.drop(4), 5, text(t).splitlines()[5] + ",,"),
    "aligned columns": lambda t: t.to_string(index=False),
    "a final Ctrl-Z": lambda t: text(t) + "\x1a",
    "empty columns": lambda t: "".join(f",{line},,\n" for line in text(t).splitlines()),
    "a delimiter after each row": lambda t: text(t).replace("\n", ",\n").replace("y,\n", "y\n", 1),
    "pandas' index": lambda t: t.to_csv(),
    "R's row names": lambda t: t.rename(index=str).to_csv(index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "capitals": lambda t: text(t.rename(columns=str.upper)),
    "line breaks in cells": lambda t: text(t.assign(remark='said "no",\nthen left')),
    "totals and a footnote": lambda t: text(t) + "Total,,1,1,1,1,1,north,1\n\nSource: the census\n",
}


def write_rds(table, path):
    rdata.write_rds(path, table.astype({"region": "category"}))


WRITERS = {
    "xlsx": lambda t, path: t.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda t, path: t.set_index(["unit", "year"]).to_parquet(path),
    "feather": lambda t, path: t.to_feather(path),
    "dta": lambda t, path: t.to_stata(path, write_index=False),
    "DTA": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "sav": lambda t, path: pyreadstat.write_sav(t, path),
    "rds": write_rds,
    "RData": lambda t, path: rdata.write_rda(path, {"survey": t.astype({"region": "category"})}),
    "csv": lambda t, path: path.write_text(TEXTS["thousands points"](t), encoding="utf-16"),
    "csv.gz": lambda t, path: path.write_bytes(gzip.compress(text(t).encode())),
    "zip": lambda t, path: t.to_csv(path, index=False),
}


@pytest.mark.parametrize("variation", TEXTS)
def test_text_files_give_the_same_model(table, file, variation):
    model = build("roy", file(TEXTS[variation](table)))
    assert_same_model(model, clean := build("roy", table))
    assert len(model.warnings) - len(clean.warnings) == (2 if variation.startswith("totals") else 0)


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_every_family_the_same_model(table, tmp_path, ending):
    table = with_cell(table, "x", 7, None).astype({"x": float})
    WRITERS[ending](table, path := tmp_path / f"調査 (2).{ending}")
    for kind in jr.FAMILIES:
        assert_same_model(build(kind, path), build(kind, table))


@every_family
def test_other_frames_give_the_same_model(table, kind):
    frames = [
        pl.from_pandas(table),
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype(object),
        table.astype(str),
        table.set_index(["unit", "year"]),
        table.set_axis([0] * len(table)),
        table.to_dict("list"),
    ]
    for frame in frames:
        assert_same_model(build(kind, frame), build(kind, table))


def test_the_users_frame_is_left_alone(table):
    given = with_cell(table, "x", 3, ".")
    before = given.copy(deep=True)
    build("roy", given)
    pd.testing.assert_frame_equal(given, before)
    assert not given.attrs


@pytest.mark.parametrize(
    ("encoding", "name", "levels"),
    [
        ("utf-8-sig", "région", ["São Paulo", "Zürich", "東京"]),
        ("utf-16", "地域", ["東京", "Zürich", "大阪"]),
        ("utf-16-le", "area", ["é", "b", "c"]),
        ("utf-16-be", "area", ["é", "b", "c"]),
        ("cp1252", "région", ["São Paulo", "Côte d’Ivoire", "Größe €"]),
        ("cp1252", "area", ["Région", "b", "c"]),
        ("cp1252", "area", ["d’Ivoire", "b", "c"]),
        ("cp1252", "Größe", ["£5", "5 €", "m²"]),
        ("cp1252", "area", ["Åre", "Malmö", "Tromsø"]),
        ("utf-8", "BMI値", ["é", "b", "c"]),
        ("gbk", "地区", ["北京", "上海", "广东"]),
        ("cp949", "지역", ["서울", "부산", "대구"]),
        ("cp932", "地域", ["東京", "大阪", "沖縄①"]),
        ("cp1251", "регион", ["Москва", "Новосибирск", "Казань"]),
    ],
)
def test_encodings(table, file, encoding, name, levels):
    column = table.region.map(dict(zip(["north", "south", "west"], levels, strict=True)))
    path = file(text(table.assign(**{name: column})), encoding=encoding)
    assert select_columns(path, [name, "unit"])[name].tolist() == column.tolist()


@pytest.mark.parametrize(
    ("encoding", "name", "word"),
    [
        ("cp932", "GDP成長率", "a"),
        ("cp932", "sex", "女"),
        ("cp932", "area", "ﾄｳｷｮｳ"),
        ("euc_jp", "地域", "東京"),
        ("cp1250", "town", "Łódź"),
    ],
)
def test_a_file_whose_encoding_is_hard_to_tell_is_told_how_to_name_it(file, encoding, name, word):
    path = file(f"y,{name}\n1,{word}\n2,b\n", encoding=encoding)
    try:
        said = select_columns(path, [name]).attrs[NOTES][0]
    except jr.InputError as error:
        said = str(error)
    assert "encoding=" in said and read_table(path, encoding)[name].iloc[0] == word


def test_an_encoding_is_found_from_one_late_word(file):
    assert (
        read_table(file("y,town\n" + "1,Bern\n" * 50_000 + "2,Zürich\n", encoding="cp1252")).town.iloc[-1] == "Zürich"
    )


def test_a_stated_encoding_overrules_detection(file):
    path = file("y,town\n1,Łódź\n2,Gdańsk\n", encoding="cp1250")
    read = read_table(path, encoding="cp1250")
    assert (read.town.tolist(), read.attrs) == (["Łódź", "Gdańsk"], {})
    for wrong, message in (("utf-8", "not all in the encoding utf-8.*encoding="), ("polish", "not the name")):
        with pytest.raises(jr.InputError, match=message):
            read_table(path, encoding=wrong)
    assert "encoding=" in read_table(file("y,город\n1,Москва\n", encoding="cp1251")).attrs[NOTES][0]
    for written, stated in (("utf-8", "utf-16"), ("utf-16-le", "utf-8")):
        with pytest.raises(jr.InputError, match=f"not all in the encoding {stated}"):
            read_table(file("y,x\n1,2\n", encoding=written), encoding=stated)


@pytest.mark.parametrize(("pack", "name"), [(bz2.compress, "a.csv"), (lzma.compress, "a.xz"), (bytes, "a.csv.gz")])
def test_packing_is_known_by_the_content(file, pack, name):
    assert read_table(file(pack(b"y,x\n1,2\n"), name)).to_dict("list") == {"y": [1], "x": [2]}


@pytest.mark.parametrize("mark", ["NA", "N/A", ".", "NULL", "#N/A", "", " ", "n/a", "NaN", ".b"])
def test_marks_of_missing_values(table, file, mark):
    marked = with_cell(with_cell(table, "x", 3, mark), "region", 8, mark)
    for data in (marked, marked.astype({"region": "category"}), file(text(marked))):
        model = build("tobit", data)
        assert model.rows.reasons == {"x": 1, "region": 1}
        assert_same_model(model, build("tobit", table.drop([3, 8])))


def test_none_is_a_label(table, file):
    model = build("tobit", file(text(table.replace("west", "None"))))
    assert model.rows.used == len(table)
    assert "region[T.north]" in model.coords["term"]


@every_family
@pytest.mark.parametrize(("column", "terms"), [("x", "x"), ("x", "I(x**2)"), ("x", "poly(x, 2)"), ("y", "x")])
def test_a_stray_word_gets_its_row(table, file, kind, column, terms):
    stray = with_cell(table, column, 10, "refused")
    for data, row in ((stray, 10), (stray.astype({column: "category"}), 10), (file("Title\n\n" + text(stray)), 14)):
        with pytest.raises(jr.InputError, match=rf"{column} must hold numbers, but has 'refused' in row {row}\."):
            build(kind, data, terms)


def test_row_numbers_are_those_of_the_file(table, file, tmp_path):
    stray = with_cell(table, "x", 10, "?")
    stray.to_excel(tmp_path / "a.xlsx", index=False, startrow=3)
    stray.astype({"x": str}).to_stata(tmp_path / "a.dta")
    files = {tmp_path / "a.xlsx": 15, tmp_path / "a.dta": 11, file(with_line(stray, 4, "")): 13}
    files[file(text(stray, sep=";").replace(".", ","), "b.csv")] = 12
    for path, row in files.items():
        with pytest.raises(jr.InputError, match=rf"has '\?' in row {row}\."):
            build("tobit", path)


@pytest.mark.parametrize("written", ["{:.1f}%", "{:.2f} kg", "({:.2f})"])
def test_numbers_with_units_are_not_dummies(table, written):
    with pytest.raises(jr.InputError, match="x must hold numbers"):
        build("tobit", table.assign(x=table.x.abs().map(written.format)))


def test_mostly_numeric_labels_are_categories_on_request(table):
    table["kids"] = np.resize(["0", "1", "2", "3+"], len(table))
    with pytest.raises(jr.InputError, match=r"'3\+'.*write C\(kids\)"):
        build("tobit", table, "kids")
    assert build("tobit", table, "C(kids)").coords["term"][-1] == "C(kids)[T.3+]"
    assert build("tobit", table.astype({"kids": "category"}), "kids").coords["term"][-1] == "kids[T.3+]"


def test_a_stray_word_among_declared_categories_gets_a_warning(table):
    assert warned(build("tobit", with_cell(table, "year", 9, "?"), "C(year)"), "among its numbers", "'?', in row 9")


def test_codes_stored_as_text_are_numbers_with_a_warning(table):
    model = build("tobit", table.astype({"year": str}), "year")
    assert model.coords["term"] == ("Intercept", "year")
    assert warned(model, "stored as text", "C(year)")


def test_codes_that_are_equal_as_numbers_stay_distinct(table, file):
    path = file(text(table.assign(trade=np.resize(["1.1", "1.10", "2"], len(table)))))
    assert build("tobit", path, "C(trade)").coords["term"][1:] == ("C(trade)[T.1.10]", "C(trade)[T.2]")


def test_identifiers_stay_distinct(file):
    ids = ["12345678901234567890", "12345678901234567891", "101", "A17"]
    for count in (2, 4):
        path = file("id,x\n" + "".join(f"{name},1\n" for name in ids[:count]))
        assert select_columns(path, ["id"]).id.astype(str).tolist() == ids[:count]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('a,b\n"1,234",1\n"12,500",2', [1234, 12500]),
        ("a;b\n1,234;0,5\n12,500;2", [1.234, 12.5]),
        ("a;b\n1.234;0,5\n12.500;2", [1234, 12500]),
        ("a;b\n1.234;0.5\n12.500;2", [1.234, 12.5]),
        ("a\tb\n1,234\t0.5\n12,500\t2", [1234, 12500]),
        ("a\tb\n1.234\t1\n12.500\t2", [1.234, 12.5]),
        ("a;b\n1.234;1\n1.234.567;2", [1234, 1234567]),
        ("a;b\n1.234;1\n12.500;2", None),
        ("a;b\n1,234;1\n12,500;2", None),
    ],
)
def test_a_mark_before_three_digits_is_settled_by_the_file_or_refused(file, content, expected):
    if expected:
        assert select_columns(file(content), ["a"]).a.tolist() == expected
    else:
        with pytest.raises(jr.InputError, match=r"rows 2, 3.*thousands or decimals"):
            jr.tobit(file(content), "b ~ a")


@every_family
def test_names_match_in_any_case_if_unique(table, kind):
    assert_same_model(build(kind, table.rename(columns=str.title)), build(kind, table))
    assert_same_model(build(kind, table.assign(X=1.0)), build(kind, table))
    with pytest.raises(jr.InputError, match=r"'income' matches 2 columns of the data \(Income, INCOME\)"):
        build(kind, table.rename(columns={"income": "Income"}).assign(INCOME=1))


@every_family
def test_an_unknown_column_gets_the_nearest_name(table, kind):
    with pytest.raises(jr.InputError, match="no column 'incme'. Did you mean 'income'"):
        build(kind, table, "log(incme)")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("y,x\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "no header"),
        ("y,x,g\n1,2,a\n3,4,5,b\n6,7,c\n", "row 3 has 4 cells but the header has 3"),
        ("y,x,g\n1,2,a\n3,4,b\n6,7", "row 4 has 2 cells"),
        ("y,x,g\n1,2,a\noops\n6,7,c\n", "row 3 has 1 cell "),
        ('y,x,g\n1,2,a\n3,4,"b\n6,7,c\n8,9,d\n', "Row 3 of data.csv has a quotation mark"),
        ('y,x,g\n1,2,"a\nb"\n3,4,"b\n6,7,c\n8,9,"d"\n', "Row 3 of data.csv has a quotation mark"),
        ('y,x,g\n1,2,"a\nb"\n\n3,4\n6,7,c\n', "row 4 has 2 cells"),
        ("y,x,x\n1,2,3\n4,5,6\n", "matches 2 columns"),
        ("y,x\n1,2\ny,x\n4,5\n", "'y' in row 3"),
        (bytes(range(256)) * 20, "not a text file"),
    ],
)
def test_faulty_text_files(file, content, message):
    with pytest.raises(jr.InputError, match=re.escape(message)):
        jr.tobit(file(content), "y ~ x")


@pytest.mark.parametrize("ending", [ending for ending in WRITERS if ending != "csv"])
def test_a_file_cut_short_gets_a_message(table, tmp_path, ending):
    WRITERS[ending](table, path := tmp_path / f"data.{ending}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(jr.InputError, match="damaged"):
        read_table(path)


def test_a_path_is_a_local_regular_file(file, tmp_path):
    file("y\n1\n", "wages.csv")
    os.mkfifo(tmp_path / "pipe.csv")
    messages = {
        tmp_path / "wage.csv": "Did you mean 'wages.csv'",
        tmp_path: "a folder",
        tmp_path / "pipe.csv": "a device or a pipe",
        f"file://{tmp_path}/wages.csv": "only local files",
        f"zip::{tmp_path}/wages.csv": "only local files",
        "a\0b": "no file",
    }
    for path, message in messages.items():
        with pytest.raises(jr.InputError, match=message):
            read_table(path)
