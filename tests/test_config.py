"""Config mistakes name the key and the remedy, and `jaxroy init` writes a config that needs only its formulas."""

import contextlib
import json
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.cli.config import build_model, functions, keys_of, read_config
from tests.data.samples import assert_same_model, build, every_family, options, sample_table

CONFIG = 'data = "data.csv"\n\n[model]\nkind = "tobit"\noutcome = "y ~ x"  # 賃金\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configs")
    sample_table().to_csv(folder / "data.csv", index=False)
    return folder


@pytest.mark.parametrize(
    "content",
    [
        *(CONFIG.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp932")),
        *(
            CONFIG.replace(*change).encode()
            for change in (("\n", "\r\n"), ("\n", "\r"), (" ", "\u00a0"), (" ", "\u3000"))
        ),
    ],
)
def test_ordinary_variations(folder, content):
    (folder / "a.toml").write_bytes(content)
    assert_same_model(build_model(read_config(folder / "a.toml")), build("tobit", sample_table(), "x"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG + "treshold = 1", "[model] has no key 'treshold'. Did you mean 'threshold'?"),
        (CONFIG + "[sampler]\ndraw = 1", "[sampler] has no key 'draw'. Did you mean 'draws'?"),
        (CONFIG + "[effects]\nlevle = 0.9", "Did you mean 'level'?"),
        (CONFIG + "[effects]\nlevel = 95", "level must be a finite number above 0 and below 1"),
        (CONFIG + "[samplr]", "Did you mean 'sampler'?"),
        (CONFIG + "draws = 10", "It belongs under [sampler]."),
        (CONFIG + "[sampler]\nthreshold = 1", "It belongs under [model]."),
        (CONFIG + 'selection = "d ~ z"', "an argument of roy, panel_roy, heckman, not of tobit"),
        (CONFIG + "[simulate]", "either data"),
        (CONFIG + "[study]", "jaxroy study"),
        (CONFIG + 'threshold = "zero"', "threshold must be"),
        (CONFIG + "[model.prior]\nbta = 1", "Did you mean 'beta'?"),
        (CONFIG + "threshold = .5", "line 6, column 13). The line is 'threshold = .5'. Write a zero"),
        (CONFIG + "threshold =", "remove the line"),
        (CONFIG + "[effects]\npercent = True", "lower case"),
        (CONFIG + "unit = firm", "Text goes in quotes"),
        (CONFIG + "unit = “firm”", "straight quotes"),
        (CONFIG + "unit: firm", "key = value"),
        (CONFIG + "unit = " + "[" * 5000, "nesting"),
        (CONFIG + "a." * 100_000 + "a = 1", "nesting"),
        (CONFIG + "#" * 10**6, "too large"),
        (CONFIG.replace("data.csv", r"C:\Users\data.csv"), "write / for each backslash"),
        (CONFIG.replace("data.csv", "dat.csv"), "Did you mean 'data.csv'?"),
        (CONFIG.replace("data.csv", "file:///data.csv"), "only local files"),
        (CONFIG.replace("data.csv", "example:crad"), "Did you mean 'card'?"),
        (CONFIG.replace('"data.csv"', "3"), "data must be a path"),
        (CONFIG.replace("tobit", "Tobit"), "Did you mean 'tobit'?"),
        (CONFIG.replace("kind", "knd"), "'kind' (not 'knd')"),
        (CONFIG.replace("[model]", ""), "It belongs under [model]."),
        (CONFIG.replace("outcome", "# outcome"), "[model] needs a value for 'outcome'."),
        (CONFIG.replace("y ~ x", "y ~ I(open(x))"), "cannot call 'open'"),
        (CONFIG.partition("\n")[2] + 'data = "data.csv"', "Move it to the top"),
        ('model = "roy"', "model must be a table"),
        ("", "needs a [model] table"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_gets_one_message_and_exit_code_2(folder, capsys, text, message):
    (folder / "a.toml").write_text(text, encoding="utf-8")
    assert main(["fit", str(folder / "a.toml"), "--out", str(folder / "out")]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "out").exists()


VALUES = ["0", "-1", "1.5", "nan", "inf", "true", '""', '"x"', '"y ~ x"', "[]", "[1, [2]]", '["y ~ x", 3]', "{}"]
VALUES += ["{ beta = 1 }", '{ beta = { sd = "a" } }', "2020-01-01", "99999999999999999999"]


@every_family
@given(data=st.data())
def test_any_value_of_any_key_ends_in_a_model_or_a_message(folder, kind, data):
    key = data.draw(st.sampled_from(list(keys_of(*functions(kind)["model"][0]))))
    lines = {name: json.dumps(value).replace("Infinity", "inf") for name, value in options(kind).items()}
    lines |= {"kind": f'"{kind}"', key: data.draw(st.sampled_from(VALUES))}
    (folder / "b.toml").write_text('data = "data.csv"\n[model]\n' + "".join(f"{k} = {v}\n" for k, v in lines.items()))
    with contextlib.suppress(jr.InputError):
        assert build_model(read_config(folder / "b.toml")).kind == kind


@every_family
def test_init_writes_a_config_that_needs_only_its_blanks_filled(tmp_path, monkeypatch, capsys, kind):
    monkeypatch.chdir(tmp_path)
    table = sample_table()
    table.assign(**{"net pay\n[x]": "a\nb = 1"}).to_parquet("調査.parquet")
    assert main(["init", kind, "調査.parquet", "--out", "configs/a.toml"]) == 0
    text = (path := Path("configs/a.toml")).read_text(encoding="utf-8")
    assert tomllib.loads(text).keys() == {"data", "model", "sampler", "effects"}
    assert all(re.search(rf"(?m)^#   {name} ", text) for name in table)
    assert "north, south, west" in text
    with pytest.raises(jr.InputError, match="needs a value for 'outcome'"):
        read_config(path)

    text = re.sub(r"(?m)^# (\w+ = [^ #].*)$", r"\1", text)  # every default, as written, must be valid too
    for key, value in options(kind).items():
        text = re.sub(rf"(?m)^(# )?{key} =.*", f"{key} = {json.dumps(value).replace('Infinity', 'inf')}", text, count=1)
    path.write_text(text, encoding="utf-8")
    assert_same_model(build_model(read_config(path)), getattr(jr, kind)(table, **options(kind)))

    assert main(["init", kind, "調査.parquet", "--out", str(path)]) == 2
    assert "--force" in capsys.readouterr().err
    assert path.read_text(encoding="utf-8") == text


def test_init_prints_by_default_and_refuses_an_unknown_kind(capsys):
    assert main(["init", "roy", "example:card"]) == 0
    assert tomllib.loads(capsys.readouterr().out)["data"] == "example:card"
    assert main(["init", "panel-roy", "example:card"]) == 2
    assert "Did you mean 'panel_roy'" in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_the_shipped_configs_are_valid(path):
    config = read_config(path)
    assert build_model(config).kind == config["model"]["kind"]


def test_the_manuals_config_is_valid(tmp_path):
    page = (Path(__file__).parents[1] / "docs/config.md").read_text(encoding="utf-8")
    (tmp_path / "a.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert build_model(read_config(tmp_path / "a.toml")).prior["gamma"]["sd"]["nearc4"] == 2
