"""What a program can call, as plain data. `python -m tests.interface > tests/released.json` pins it at a release."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

import jaxroy as jr
from jaxroy.cli import main

COMMANDS = ("init", "fit", "report", "compare", "study")
MODULES = ["jaxroy.mcmc.compose"]
SWEPT = [kind for kind in jr.FAMILIES if kind != "heckman"]  # those with a Gibbs sweep
MODULES += [f"jaxroy.models.{kind}.blocks" for kind in SWEPT]


def arguments(function):
    """Each argument's default, and its place if it can be given by position."""
    return {
        name: [repr(item.default), place if item.kind is item.POSITIONAL_OR_KEYWORD else None]
        for place, (name, item) in enumerate(inspect.signature(function).parameters.items())
    }


def flags(command):
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+", printed.getvalue().partition("\n\n")[0])))


def interface():
    """A config's keys are the arguments of these functions."""
    from jaxroy.mcmc.methods import gibbs
    from jaxroy.models.spec import Family

    functions = {name: getattr(jr, name) for name in jr.__all__}
    functions = {name: item for name, item in functions.items() if callable(item) and not isinstance(item, type)}
    for kind in jr.FAMILIES:
        family = jr.family_of(kind)
        functions |= {f"{kind} simulate": family.simulate, f"{kind} effects": family.effects}
        functions |= {f"{kind} plot {name}": figure for name, figure in family.figures.items()}
    found = {name: arguments(function) for name, function in (functions | {"methods.gibbs": gibbs}).items()}
    names = {f"jaxroy {command}": flags(command) for command in COMMANDS}
    names |= {kind.__name__: [item.name for item in dataclasses.fields(kind)] for kind in (jr.Fit, jr.Model, Family)}
    for module in MODULES:
        homes = (module, module.replace(".mcmc.", ".numerics."))
        members = vars(importlib.import_module(module)).items()
        names[module] = [name for name, item in members if name[0] != "_" and getattr(item, "__module__", "") in homes]
        names[module] += ["sweep", "GIBBS"] * module.endswith("blocks")
    return {"arguments": found, "names": names}


if __name__ == "__main__":
    parts = (",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in interface().values())
    print('{{"arguments": {{\n{}\n}}, "names": {{\n{}\n}}}}'.format(*parts))
