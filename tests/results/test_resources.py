import jax
import pytest

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.data import limits
from jaxroy.inference import sampling
from jaxroy.output.folder import claim


@pytest.fixture
def model(roy_table, monkeypatch):
    monkeypatch.setattr(sampling, "run_sampler", lambda *arguments: pytest.fail("The run was not refused."))
    return jr.roy(roy_table, **roy_table.attrs["model"])


@pytest.mark.parametrize("settings", [{"draws": 10**11}, {"chains": 10**9, "draws": 1}, {"draws": 10**400}])
def test_draws_that_cannot_fit_are_refused_with_the_estimate(model, settings):
    with pytest.raises(jr.InputError, match=r"14 parameters need about [\d,]+ GB of memory"):
        jr.sample(model, **settings)


def test_a_containers_limit_counts(model, monkeypatch):
    monkeypatch.setattr(limits, "_control_group_limits", lambda: [2 * 10**9])
    with pytest.raises(jr.InputError, match=r"about 2\.3 GB of memory, and [01]\.\d GB is available"):
        jr.sample(model, draws=1_000_000)


@pytest.mark.parametrize("settings", [{"warmup": 10**12}, {"thin": 10**9}])
def test_an_endless_chain_is_refused(model, settings):
    with pytest.raises(jr.InputError, match="above the limit"):
        jr.sample(model, **settings)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
@pytest.mark.parametrize("command", ["fit", "study"])
def test_asking_for_an_absent_gpu_is_one_plain_error(tmp_path, capsys, command):
    config = {"fit": '[simulate]\n[model]\nkind = "roy"\noutcome = "y ~ 1"\nselection = "d ~ z"'}
    (path := tmp_path / "config.toml").write_text(config.get(command, '[simulate]\nkind = "roy"'))
    assert main([command, str(path), "--out", str(tmp_path / "out"), "--device", "gpu"]) == 2
    assert "JAX finds no GPU" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claim(tmp_path), pytest.raises(jr.InputError, match="Another run"), claim(tmp_path):
        pass
    with claim(tmp_path):  # free again
        pass
