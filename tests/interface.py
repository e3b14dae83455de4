"""What the manual lets a program call, as plain data. `python -m tests.interface > tests/released.json` pins it."""

import contextlib
import importlib
import inspect
import io
import json
import re

import jaxroy as jr
from jaxroy.cli import main

COMMANDS = ("init", "fit", "report", "compare", "study")
SHOWN = {  # by module, or for a fit or its model
    "fit": "converged draws iv model modes sampler spreads stats unadjusted warnings",
    "model": "coords data family names options prior rows table warnings",
    "jaxroy.mcmc.compose": "compose kernel_step kernel_step_with_info random_walk_with_info",
    "jaxroy.mcmc.kernels.independence": "",
    "jaxroy.mcmc.methods": "gibbs",
    "jaxroy.models.parts.errors": "Normal",
    "jaxroy.models.parts.outcomes.law": "Latent",
    "jaxroy.models.parts.outcomes.linear": "Linear",
    "jaxroy.models.roy.blocks": "GIBBS State draw_coefficients draw_latent position start sweep",
    "jaxroy.models.spec": "Family",
    "jaxroy.models.tobit.blocks": "GIBBS State position start sweep",
    "jaxroy.models.twfe.blocks": "GIBBS position start sweep",
}


def arguments(function, skip=0):
    """Each argument's default, and its place if it can be given by position."""
    return {
        name: [repr(item.default), place if item.kind is item.POSITIONAL_OR_KEYWORD else None]
        for place, (name, item) in enumerate(inspect.signature(function).parameters.items())
        if place >= skip
    }


def flags(command):
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+", printed.getvalue().partition("\n\n")[0])))


def true_model(kind, **design):
    table = jr.simulate(kind, **design)
    return getattr(jr, kind)(table, **table.attrs["model"])


def interface(fit):
    """A config's keys are the arguments of these functions."""
    functions = {name: getattr(jr, name) for name in jr.__all__}
    found = {name: arguments(item) for name, item in functions.items() if callable(item) and not isinstance(item, type)}
    for kind in jr.FAMILIES:
        found[f"{kind} simulate"] = arguments(jr.family_of(kind).simulate)
        found[f"{kind} effects"] = arguments(jr.family_of(kind).effects, skip=3)
        found |= {f"{kind} plot {name}": arguments(draw, 1) for name, draw in true_model(kind).results.figures.items()}
    names = {f"jaxroy {command}": flags(command) for command in COMMANDS}
    for owner, shown in SHOWN.items():
        holder = {"fit": fit, "model": fit.model}.get(owner) or importlib.import_module(owner)
        names[owner] = [name for name in shown.split() if hasattr(holder, name)]
    return {"arguments": found, "names": names}


if __name__ == "__main__":
    now = interface(jr.sample(true_model("roy")))
    parts = (",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in now.values())
    print('{{"arguments": {{\n{}\n}}, "names": {{\n{}\n}}}}'.format(*parts))
