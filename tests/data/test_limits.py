"""Input past a limit is refused before it is allocated, and saved or written files are safe."""

import gzip
import json
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.data.files.writing import whole, write_csv
from jaxroy.data.formulas.formula import parse
from tests.data.samples import build, every_family

SUM = "(" + " + ".join(f"v{i}" for i in range(40)) + ")"
CAPPED = """
import json, os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread reserves address space
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import numpy as np, pandas as pd, jaxroy as jr

def frame(rows):
    ids = np.arange(rows)
    return pd.DataFrame({"y": ids % 7, "x": ids % 11, "id": ids, "firm": ids % 1500, "town": ids % 1499}, dtype="int32")

for data, formula in json.load(sys.stdin):
    try:
        print(jr.tobit(frame(data) if isinstance(data, int) else data, formula).rows)
    except jr.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_input_past_each_limit_is_refused_under_a_2_gb_cap(tmp_path, table):
    (tmp_path / "long.csv").write_bytes(b"y,x\n" + b"1,2\n" * 10_000_001)
    (tmp_path / "packed.csv.gz").write_bytes(gzip.compress(b"y,x\n") + gzip.compress(b"1,2\n" * 10**6) * 2000)
    (tmp_path / "line.csv.gz").write_bytes(gzip.compress(b"1," * 10**6) * 2000)
    (tmp_path / "wide.csv").write_text(",".join(f"v{i}" for i in range(50_001)) + "\n" + "1," * 50_000 + "1\n")
    pyarrow.parquet.write_table(pa.table({"y": np.zeros(10_000_001, "int8")}), tmp_path / "long.parquet")
    with pd.ExcelWriter(tmp_path / "corner.xlsx", engine="openpyxl") as writer:
        sheet = writer.book.create_sheet()
        sheet["A1"], sheet["XFD1048576"] = "y", 1
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    with zipfile.ZipFile(tmp_path / "stray.ods", "w") as book:
        book.writestr(
            "content.xml",
            f'<table:table-row>{cell}</table:table-row><table:table-row table:number-rows-repeated="500000"/>'
            f'<table:table-row><table:table-cell table:number-columns-repeated="90"/>{cell}</table:table-row>',
        )
    (tmp_path / "digits.csv.gz").write_bytes(gzip.compress((b"1," * 999 + b"1\n") * 1000) * 120)
    table.to_csv(tmp_path / "fine.csv")
    cases = [
        ("long.csv", "y ~ x", "more than 10,000,000 rows"),
        ("packed.csv.gz", "y ~ x", "more than 10,000,000 rows"),
        ("long.parquet", "y ~ x", "more than 10,000,000 rows"),
        (10_000_001, "y ~ x", "more than 10,000,000 rows"),
        ("line.csv.gz", "y ~ x", "millions of characters"),
        ("wide.csv", "y ~ x", "the limit is 50,000"),
        ("corner.xlsx", "y ~ x", "row 1,048,576 and column 16,384"),
        ("stray.ods", "y ~ x", "row 500,002 and column 91, is nearly all empty"),
        ("digits.csv.gz", "y ~ x", "GB of memory"),
        (30_000, "y ~ C(firm)", "GB of memory"),
        (500_000, "y ~ C(id)", "C(id) has 500,000 levels"),
        (5_000, "y ~ C(firm):C(town)", "the limit is 2,000"),
        (500_000, "y ~ C(firm)", "GB of memory"),
        (500_000, "y ~ poly(x, 1000000)", "limits of 20"),
        (500_000, "y ~ bs(id, df=1000000)", "200 for df"),
        (100, "y ~ poly(x, 10**6)", "plain numbers"),
        (100, "y ~ I(x * 9**9**9)", "infinite"),
        (100, "y ~ I(x + 'a' * 9**12)", "arithmetic on the text"),
        (100, f"y ~ {SUM}**9", "limit of 2,000 columns"),
        (100, f"y ~ {SUM}**9**9**9", "power"),
        (100, "y ~ " + "*".join(f"v{i}" for i in range(40)), "more than 8 factors"),
        (100, "y ~ " + "(" * 51 + "x" + ")" * 51, "the limit is 50"),
        (100, "y ~ I(" + "-" * 9000 + "x)", "too many operations"),
        (100, "y ~ " + "x + " * 2500 + "x", "the limit is 10,000"),
        ("fine.csv", "y ~ x", "used=240"),
    ]
    given = json.dumps([case[:2] for case in cases])
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input=given, capture_output=True, text=True, cwd=tmp_path, timeout=600
    )
    assert done.returncode == 0, done.stderr
    for (*_, expected), message in zip(cases, done.stdout.splitlines(), strict=True):
        assert expected in message


def test_formulas_at_the_limits_are_read():
    assert parse("outcome", "y ~ " + "(" * 50 + "x" + ")" * 50).term_columns == ("x",)
    assert parse("outcome", "y ~ " + "abs(" * 50 + "x" + ")" * 50).term_columns == ("x",)
    assert len(parse("outcome", ("y ~ " + "+".join(f"v{i}" for i in range(1000))).ljust(10_000)).terms) == 1001
    assert len(parse("outcome", f"y ~ {SUM}**2").terms) == 821


@every_family
def test_an_id_used_as_a_factor(table, kind):
    with pytest.raises(jr.InputError, match=r"name has (\d+) levels in \1 rows.*ID column"):
        build(kind, table.assign(name=[f"person {i}" for i in table.index]), "x + name")


@every_family
def test_draws_that_would_not_fit_in_memory(table, kind):
    with pytest.raises(jr.InputError, match="draws"):
        jr.sample(build(kind, table), draws=10**11)


def test_a_saved_fit_holds_no_pickle_and_its_formula_is_checked(roy_fit, roy_table, tmp_path):
    jr.save(roy_fit, path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        for group in file.values():
            assert all(item.dtype.kind in "biuf" or h5py.check_string_dtype(item.dtype) for item in group.values())
        record = json.loads(file.attrs["jaxroy"])
        record["options"]["outcome"] = f"y ~ I(open({str(tmp_path / 'made')!r}, 'w'))"
        file.attrs["jaxroy"] = json.dumps(record)
    jr.effects(jr.load(path))  # which needs no formula
    with pytest.raises(jr.InputError, match="cannot call 'open'"):
        jr.load(path, data=roy_table)
    assert not (tmp_path / "made").exists()


def test_a_pickle_is_not_opened(table, tmp_path):
    table.to_pickle(tmp_path / "data.pkl")
    with pytest.raises(jr.InputError, match="not a text file"):
        build("tobit", tmp_path / "data.pkl")


def test_labels_are_harmless_in_a_spreadsheet(table, tmp_path):
    names = ["=1+1", "+a", "-a", "@a"]
    table = table.assign(**{name: np.sin(table.index * (i + 1)) for i, name in enumerate(names)})
    terms = build("tobit", table, " + ".join(f"`{name}`" for name in names)).coords["term"][1:]
    write_csv(pd.DataFrame({"mean": -1.5}, index=pd.Index(terms, name="name")), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [f"'{name},-1.5" for name in names]


def test_an_output_is_written_whole_or_not_at_all(tmp_path):
    (path := tmp_path / "summary.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(item, item.read_text()) for item in tmp_path.iterdir()] == [(path, "old")]


def test_a_finished_run_is_not_overwritten(tmp_path, capsys):
    (tmp_path / "run.json").write_text("{}")
    assert main(["fit", str(tmp_path / "any.toml"), "--out", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "run.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("kind", "design", "message"),
    [
        ("twfe", {"n": 10**6, "periods": 100, "people": 100}, "n times periods times people.*10,000,000 rows"),
        ("panel_roy", {"n": 9 * 10**6}, "10,000,000 rows"),
        ("roy", {"n": 10**400}, "10,000,000 rows"),
        ("tobit", {"n": 10**7, "covariates": 2000, "informative": 2}, "GB of memory"),
    ],
)
def test_a_simulation_too_large_is_refused_before_it_starts(kind, design, message):
    with pytest.raises(jr.InputError, match=message):
        jr.simulate(kind, **design)
