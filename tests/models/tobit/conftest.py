"""Three fits that the tests share, since compiling a model costs far more than sampling it."""

import tomllib
from pathlib import Path

import pytest

import jaxroy as jr


def from_config(name):
    config = tomllib.loads((Path(__file__).parents[3] / "configs" / f"{name}.toml").read_text())
    options = config["model"]
    kind = options.pop("kind")
    table = (
        jr.example(config["data"].partition(":")[2]) if "data" in config else jr.simulate(kind, **config["simulate"])
    )
    return jr.tobit(table, **options | {"robust": False})


@pytest.fixture(scope="session")
def mroz_fit():
    return jr.sample(from_config("mroz"), draws=5000)


@pytest.fixture(scope="session")
def jtrain_fit():
    return jr.sample(from_config("jtrain"), draws=20_000)


@pytest.fixture(scope="session")
def holloway_fit():
    return jr.sample(from_config("holloway"))
