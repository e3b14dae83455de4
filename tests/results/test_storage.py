import dataclasses
import datetime
import decimal
import functools
import json
import math
import pickle
import shutil
import subprocess
import sys
import types
from pathlib import Path

import arviz
import dateutil.tz
import h5py
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.files.writing import plain
from jaxroy.models import rebuilding
from jaxroy.output import arviz_export
from jaxroy.output.plots.building import build_chart
from jaxroy.output.saving import parquet
from jaxroy.output.saving.fingerprint import identify
from jaxroy.output.saving.format1_columns import decode
from jaxroy.runtime.batching import map_draws
from tests.results.awkward import cut_short

pytestmark = pytest.mark.portable
FORMATS = Path(__file__).parent / "formats"


def test_a_saved_fit_gives_its_results_without_the_data_or_the_models_code(roy_fit, tmp_path):
    jr.save(roy_fit, tmp_path / "fit.nc")
    loaded = jr.load(tmp_path / "fit.nc")
    for result in (jr.summary, jr.effects, jr.checks, functools.partial(jr.effects, level=0.8, percent="log")):
        pd.testing.assert_frame_equal(result(loaded), result(roy_fit))
    assert (loaded.warnings, loaded.modes, loaded.settings) == (roy_fit.warnings, roy_fit.modes, roy_fit.settings)
    assert repr(loaded) == repr(roy_fit) and jr.table(loaded, stars=True) == jr.table(roy_fit, stars=True)
    for kind in ("effects", "mte", "overlap", "ppc", "trace"):
        for level in (0.95, 0.9):
            np.testing.assert_equal(
                *(plain(dataclasses.asdict(build_chart(fit, kind, level, {}))) for fit in (loaded, roy_fit))
            )
    assert jr.summary(pickle.loads(pickle.dumps(loaded))).equals(jr.summary(roy_fit))
    code = f"""import sys, jaxroy as jr
fit = jr.load({str(tmp_path / "fit.nc")!r})
print(fit, jr.effects(fit), jr.table(fit), jr.checks(fit))
jr.save(fit, {str(tmp_path / "again.nc")!r})
sys.exit(any(name == "jax" or name.startswith("jaxroy.models.roy") for name in sys.modules))"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert jr.effects(jr.load(tmp_path / "again.nc")).equals(jr.effects(roy_fit))


@pytest.fixture(scope="module")
def saved(roy_fit, tmp_path_factory):
    jr.save(roy_fit, path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


def test_what_needs_the_rows_says_how_to_give_them(saved, tmp_path):
    fit = jr.load(saved)
    needy = [jr.predict, jr.posterior_predictive, jr.evidence, jr.sensitivity, jr.loo, lambda fit: jr.sample(fit.model)]
    needy += [lambda fit: jr.effects(fit, by="x1"), lambda fit: jr.plot(fit, "mte", level=0.5)]
    for function in (*needy, lambda fit: jr.save(fit, tmp_path / "fit.nc", data=True)):
        with pytest.raises(jr.InputError, match=r"jr.load\(path, data="):
            function(fit)
    with pytest.raises(jr.InputError, match="Did you mean 'by'"):
        jr.effects(fit, bye="x1")


def test_the_table_or_its_file_restores_the_rest(saved, roy_fit, roy_table, tmp_path):
    roy_table.to_csv(tmp_path / "data.csv", index=False)
    roy_table.to_stata(tmp_path / "data.dta", write_index=False)
    jr.save(roy_fit, tmp_path / "whole.nc", data=True)
    sources = [roy_table, roy_table[::-1].assign(other=1), tmp_path / "data.csv", str(tmp_path / "data.dta")]
    expected = jr.predict(roy_fit, roy_table.head(3))
    for fit in (*(jr.load(saved, data=source) for source in sources), jr.load(tmp_path / "whole.nc")):
        pd.testing.assert_frame_equal(jr.predict(fit, roy_table.head(3)), expected)
        assert jr.checks(fit).equals(jr.checks(roy_fit))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[1:], "would use 399 of them, and the fit used 400"),
        (lambda table: table.assign(y=table.y + (table.index == 7) / 1000), "values of y differ"),
        (lambda table: table.assign(z=table.z.to_numpy()[::-1]), "their values differ"),
        (lambda table: table.drop(columns="x2"), "no column 'x2'"),
    ],
)
def test_other_rows_are_refused(change, message, saved, roy_table):
    with pytest.raises(jr.InputError, match=message):
        jr.load(saved, data=change(roy_table))


def test_a_released_file_takes_other_columns_from_its_own_rows_alone():
    fit = jr.load(FORMATS / "1-roy.nc")
    table = fit.model.table.assign(site=["north", "south"] * 200)
    assert "ate[site=north]" in jr.effects(jr.load(FORMATS / "1-roy.nc", data=table), by="site").index
    with pytest.raises(jr.InputError, match="not the rows that were fitted"):
        jr.load(FORMATS / "1-roy.nc", data=table[1:])


def test_kept_rows_that_no_longer_give_the_model_leave_its_tables(roy_fit, tmp_path, monkeypatch):
    fit = cut_short(roy_fit, 2, 10)
    jr.save(fit, tmp_path / "fit.nc", data=True)
    monkeypatch.setattr(rebuilding, "family_of", lambda kind: types.SimpleNamespace(construct=lambda data: None))
    with pytest.warns(jr.JaxroyWarning, match="anything more needs a new fit"):
        loaded = jr.load(tmp_path / "fit.nc")
    assert jr.effects(loaded).equals(jr.effects(fit)) and loaded.model.table.equals(fit.model.table)


def test_effects_that_fail_do_not_cost_the_draws(roy_fit, tmp_path):
    results = dataclasses.replace(roy_fit.model.results, effects=lambda model, draws, rng: 1 / 0, figures={})
    fit = dataclasses.replace(cut_short(roy_fit, 2, 5), model=dataclasses.replace(roy_fit.model, results=results))
    with pytest.warns(jr.JaxroyWarning, match="saved without its effects"):
        jr.save(fit, tmp_path / "fit.nc")
    assert jr.summary(jr.load(tmp_path / "fit.nc")).equals(jr.summary(fit))


def test_arviz_reads_the_file_and_the_export(roy_fit, saved):
    effects = arviz.from_netcdf(saved)["effects"]["effects"]
    assert float(effects.sel(effect="ate").mean()) == pytest.approx(jr.effects(roy_fit).loc["ate", "mean"])
    for data in (
        arviz.from_netcdf(saved),
        jr.to_arviz(roy_fit, log_likelihood=False, posterior_predictive=False),
    ):
        np.testing.assert_array_equal(data.posterior["gamma"].sel(selection_term="z"), roy_fit.draws["gamma"][..., 3])
        assert list(arviz.summary(data).index) == list(jr.summary(roy_fit).index)


def test_every_kind_of_column_and_index_survives(roy_table, tmp_path):
    rng = np.random.default_rng(0)
    table = roy_table.assign(
        d=np.where(roy_table.d, "yes", "No"),
        size=pd.Categorical(rng.choice(["small", "large"], 400), ["small", "large"], ordered=True),
        place=rng.choice(["=a", "東京", "NA"], 400),
        flag=roy_table.x1 > 0,
        day=pd.date_range("2020-01-01", periods=400, tz="Europe/Paris"),
        complete=np.where(roy_table.d, rng.choice(["yes", "no"], 400), None),
    ).set_axis([f"row {i}" for i in range(400)])
    options = {"errors": "joint", "id": "day", "complete": "complete", "prior": {"gamma": {"sd": np.array([2.0, 3.0])}}}
    model = jr.roy(table, ("y ~ size + place", "y ~ flag + center(x2)"), "d ~ z", **options)
    jr.save(made_up(model), tmp_path / "fit.nc", data=True)
    loaded = jr.load(tmp_path / "fit.nc").model
    pd.testing.assert_frame_equal(loaded.table, model.table, check_dtype=False, check_index_type=False)
    assert (loaded.coords, loaded.prior) == (model.coords, model.prior)
    np.testing.assert_array_equal(loaded.data.layout.columns, model.data.layout.columns)


def test_other_files_are_refused(saved, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(jr.InputError, match="no saved fit"):
        jr.load(path)
    path.write_text("name,mean")
    with pytest.raises(jr.InputError, match="not a fit saved by jaxroy"):
        jr.load(path)
    shutil.copy(saved, path)
    with h5py.File(path, "a") as file:
        file.attrs["jaxroy_format"] = 99
    with pytest.raises(jr.InputError, match="newer jaxroy"):
        jr.load(path)


def test_a_failed_save_leaves_the_old_file(saved, tmp_path):
    fit = jr.load(shutil.copy(saved, tmp_path / "fit.nc"))
    broken = dataclasses.replace(fit, draws=fit.draws | {"rho0": np.zeros(3)})
    with pytest.raises(ValueError):
        jr.save(broken, tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert jr.load(tmp_path / "fit.nc").shape == (4, 1000)


def test_a_write_cut_short_by_the_system_is_one_error(saved, tmp_path):
    fit = jr.load(saved)
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(jr.InputError, match="Cannot write .*fit.nc: File too large"):
            jr.save(fit, tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def made_up(model, count=5):
    """A fit with draws near the model's start, so that nothing is sampled."""
    with jr.float64():
        start = jr.log_density(model)[1]
    draws = model.family.constrain(model, start + 0.05 * np.random.default_rng(0).normal(size=(count, len(start))))
    settings = {"chains": 1, "draws": count, "seed": 0}
    return jr.Fit(model, {name: value[None] for name, value in draws.items()}, {}, settings, {}, (), (), False, {})


def edited(kind, tmp_path, change):
    """A released file, with its record as an earlier version might have written it."""
    path = shutil.copy(FORMATS / f"1-{kind}.nc", tmp_path)
    with h5py.File(path, "a") as file:
        record = json.loads(file.attrs["jaxroy"])
        change(record, file)
        file.attrs["jaxroy"] = json.dumps(record)
    return path


DAYS = pd.date_range("2021-03-27", periods=3)
ZONES = ["Europe/Paris", "dateutil/Europe/Paris", "UTC", dateutil.tz.UTC, dateutil.tz.tzoffset("X", -12600), "+05:30"]
KINDS = [
    *(DAYS.tz_localize(zone) for zone in ZONES),
    DAYS.as_unit("s"),
    pd.DatetimeIndex([None, "2020-01-01 00:00:00.000000001", "1700"], name="when"),
    pd.MultiIndex.from_arrays(
        [["a", "a", None], DAYS[[0, 2, 2]].tz_localize(ZONES[1]), [1, 2, 2**60]], names=["id", None, 0]
    ),
    pd.Index([("a", 1), ("a", (2.5, None)), ()], tupleize_cols=False, name=("a", 1)),
    pd.period_range("2020Q3", periods=3, freq="Q-MAR"),
    pd.period_range("2020", periods=3, freq="W"),
    pd.interval_range(0, 3, closed="left"),
    pd.IntervalIndex.from_arrays(DAYS.tz_localize(ZONES[0]), DAYS.tz_localize(ZONES[0])),
    pd.to_timedelta([1, None, 3], unit="D").as_unit("us"),
    pd.timedelta_range("1D", periods=3),
    pd.CategoricalIndex(pd.cut([1, 5, np.nan], [0, 2.5, 9, math.inf])),
    pd.CategoricalIndex([3, 1, 3], [3, 2, 1]),
    pd.CategoricalIndex(DAYS.tz_localize(ZONES[1])),
    *(pd.Index([2**60 + 1, None, 0], dtype=dtype) for dtype in ("Int64", "UInt64", "int64[pyarrow]")),
    *(pd.Index([0, 1, 1], dtype=dtype) for dtype in ("int8", "float32", "bool", "Int16", "boolean", "object")),
    pd.Index([True, None, False], dtype="boolean"),
    pd.Index([2**64 - 1, 0, 1], dtype="uint64"),
    pd.Index(["a", None, ""], dtype="string"),
    pd.Index(["a", None, "nan"]),
    pd.Index(["a\0", "\udc80", "b"], dtype=object),
    pd.Index([10**30, "1", math.inf]),
    pd.Index([datetime.date(2020, 1, 2), decimal.Decimal("1.10"), b"\xff"]),
    pd.RangeIndex(5, 11, 2, name=7),
]


def table_of(values):
    return pd.DataFrame({"column": pd.Series(values.to_flat_index(), dtype=values.dtype)}).set_axis(values)


@pytest.mark.parametrize("place", range(len(KINDS)), ids=lambda place: str(KINDS[place].dtype))
def test_an_index_or_column_of_format_1_is_read_as_it_was_saved(place):
    stored, about = json.loads((FORMATS / "columns-1.txt").read_text().splitlines()[place])
    pd.testing.assert_index_equal(decode(stored, about), KINDS[place], exact="equiv")


@pytest.mark.parametrize("values", KINDS, ids=lambda values: str(values.dtype))
def test_any_index_or_column_can_be_kept_and_is_known_again(values):
    table = table_of(values)
    kept = parquet.decode(parquet.encode(table))
    assert identify(kept) == identify(table) and len(kept.index) == 3 and kept.index.nlevels == values.nlevels
    assert (kept.dtypes == "category").equals(table.dtypes == "category")


def test_a_multiindex_still_aligns_after_loading(roy_fit, roy_table, tmp_path):
    table = roy_table.set_axis(pd.MultiIndex.from_product([range(200), DAYS[:2].tz_localize(ZONES[0])]))
    fit = dataclasses.replace(cut_short(roy_fit, 2, 5), model=jr.roy(table, **roy_fit.model.options))
    jr.save(fit, tmp_path / "fit.nc", data=True)
    loaded = jr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jr.predict(loaded, draws=4), jr.predict(fit, draws=4))
    pd.testing.assert_series_equal(table.y.loc[loaded.model.table.index], table.y)


def with_other_defaults(monkeypatch, kind):
    """A later version, in which the default of every prior is another."""
    from jaxroy.models.parts import priors

    normal, wishart, positive = priors.normal_prior, priors.inverse_wishart_prior, priors.positive_settings
    changed = {
        "normal_prior": lambda key, spec, names, basis, *_, **__: normal(key, spec, names, basis, 0.1, 0.7),
        "inverse_wishart_prior": lambda key, spec, df, scale, units: wishart(key, spec, df + 2, 3 * scale, units),
        "positive_settings": lambda key, spec, **defaults: positive(key, spec, **dict.fromkeys(defaults, 3.0)),
    }
    folder = {"roy": "roy.linear", "twfe": "twfe.hierarchical"}.get(kind, kind)
    for module in (priors, __import__(f"jaxroy.models.{folder}.prior", fromlist=["prior"])):
        for name in changed.keys() & vars(module).keys():
            monkeypatch.setattr(module, name, changed[name])


def log_priors(fit):
    model = fit.model
    with jr.float64():
        return map_draws(model.family.log_prior, model.family.unconstrain(model, fit.pooled), model.data, batch=1)


@pytest.mark.parametrize("kind", ["roy", "panel_roy", "tobit", "twfe"])
def test_a_released_file_keeps_its_prior_when_the_defaults_change(kind, monkeypatch):
    fit = jr.load(FORMATS / f"1-{kind}.nc")
    with_other_defaults(monkeypatch, kind)
    assert jr.family_of(kind).construct(fit.model.table, **fit.model.options).prior != fit.model.prior
    later = jr.load(FORMATS / f"1-{kind}.nc")
    assert (later.model.prior, later.model.options) == (fit.model.prior, fit.model.options)
    assert log_priors(later) == pytest.approx(log_priors(fit), rel=1e-9)


@pytest.mark.parametrize(
    "prior", [None, "miyawaki", {"beta": {"sd": {"x1": 9}, "mean": 1}, "gamma": {"cov": [[2, 1], [1, 2]]}}]
)
def test_the_saved_prior_keeps_its_correlations_on_nearly_collinear_terms(prior, roy_table, tmp_path, monkeypatch):
    table = roy_table.assign(year=2000 + np.arange(400) % 9)
    fit = made_up(jr.roy(table, "y ~ x1 + year + I(year**2)", "d ~ z", errors="joint", prior=prior))
    jr.save(fit, tmp_path / "fit.nc")
    with_other_defaults(monkeypatch, "roy")
    jr.save(jr.load(tmp_path / "fit.nc", data=table), tmp_path / "again.nc", data=True)
    assert log_priors(jr.load(tmp_path / "again.nc")) == pytest.approx(log_priors(fit), rel=1e-7)


def test_a_choice_that_the_draws_show_is_kept(roy_fit, roy_table, tmp_path):
    model = dataclasses.replace(roy_fit.model, options=roy_fit.model.options | {"nu": "estimate", "errors": "joint"})
    jr.save(dataclasses.replace(cut_short(roy_fit, 2, 5), model=model), tmp_path / "fit.nc")
    assert jr.load(tmp_path / "fit.nc", data=roy_table).model.dims == roy_fit.model.dims


def refused(record, file):
    record["options"]["outcome"] += " + gone"


def other_terms(record, file):
    record["options"]["outcome"] += " - 1"


def other_values(record, file):
    """As if a term had been misread: its name is the same, and its column is not."""
    column = file[f"constant_data/column{[about['name'] for about in record['columns']].index('x1')}"]
    column[...] = column[()] ** 3


def fewer_rows(record, file):
    file["constant_data/column1"][0] = np.nan


@pytest.mark.parametrize(
    ("kind", "change", "reason"),
    [
        ("twfe", refused, "no column 'gone'"),
        ("tobit", refused, "no column 'gone'"),
        ("panel_roy", other_terms, "its labels"),
        ("roy", other_values, "the terms or the prior of beta0"),
        ("roy", fewer_rows, "399 of the fit's 400 rows"),
    ],
)
def test_a_fit_whose_model_has_changed_loads_as_draws(kind, change, reason, tmp_path):
    whole = jr.load(FORMATS / f"1-{kind}.nc")
    with pytest.warns(jr.JaxroyWarning, match=f"need a new fit.*{reason}"):
        fit = jr.load(edited(kind, tmp_path, change))
    jr.save(fit, tmp_path / "again.nc")
    for loaded in (fit, jr.load(tmp_path / "again.nc")):
        pd.testing.assert_frame_equal(jr.summary(loaded), jr.summary(whole))
        assert loaded.warnings[:-1] == whole.warnings and loaded.model.prior == whole.model.prior
    assert "need a new fit" in " ".join(repr(fit).split())
    assert set(jr.to_arviz(fit).posterior) == set(whole.draws)
    needy = [jr.effects, jr.predict, jr.posterior_predictive, jr.evidence, jr.sensitivity, jr.plot]
    needy += [functools.partial(jr.to_arviz, log_likelihood=True), *[jr.tobit_statistics] * (kind == "tobit")]
    for function in needy:
        with pytest.raises(jr.InputError, match="need a new fit"):
            function(fit)


def test_arviz_compares_and_checks_the_export(roy_fit):
    fit = cut_short(roy_fit, 4, 100)
    fit = dataclasses.replace(fit, stats=fit.stats | {"energy": fit.draws["sigma0"]})
    worse = dataclasses.replace(fit, draws=fit.draws | {"sigma0": 2 * fit.draws["sigma0"]})
    data, old = jr.to_arviz(fit), arviz.__version__.startswith("0.")
    point = {name: value[1, 2] for name, value in fit.draws.items()}
    assert float(data.log_likelihood["y"][1, 2].sum()) == pytest.approx(jr.log_likelihood(fit.model, point))
    elpd = "elpd_loo" if old else "elpd"
    assert getattr(arviz.loo(data), elpd) == pytest.approx(getattr(jr.loo(fit), elpd), abs=0.1)
    assert list(arviz.compare({"worse": jr.to_arviz(worse), "fit": data}).index) == ["fit", "worse"]
    assert float(data.posterior_predictive["d"].mean()) == pytest.approx(
        float(data.observed_data["d"].mean()), abs=0.02
    )
    arviz.plot_ppc(data, num_pp_samples=2) if old else arviz.plot_ppc_dist(data, var_names="y", num_samples=2)
    arviz.plot_energy(data)


@pytest.mark.parametrize(
    "kind", ["twfe", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("panel_roy", "tobit"))]
)
def test_the_export_has_a_term_for_each_observation_and_a_replicate_of_each_row(kind):
    fit = jr.load(FORMATS / f"1-{kind}.nc")
    data, model = jr.to_arviz(fit), fit.model
    (terms,) = data.log_likelihood.data_vars.values()
    assert terms.shape == (*fit.shape, len(model.family.observations(model))) and np.isfinite(terms).all()
    for name in data.observed_data.data_vars:
        assert data.posterior_predictive[name].shape == (*fit.shape, len(model.table))


def test_the_export_leaves_out_what_is_too_large_and_says_what_to_do(roy_fit, monkeypatch):
    fit = cut_short(roy_fit, 4, 100)  # 1.28 MB of log-likelihood, and twice that of replicates
    monkeypatch.setattr(arviz_export, "memory", lambda: 3e6)
    with pytest.warns(jr.JaxroyWarning, match="left out. Pass log_likelihood=True to have it"):
        assert not hasattr(jr.to_arviz(fit, posterior_predictive=False), "log_likelihood")
    assert hasattr(jr.to_arviz(fit, log_likelihood=True, posterior_predictive=False), "log_likelihood")
    with pytest.raises(jr.InputError, match="Pass posterior_predictive=False and use jr.plot"):
        jr.to_arviz(fit, log_likelihood=False, posterior_predictive=True)
