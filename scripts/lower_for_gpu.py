#!/usr/bin/env python
"""Check that every model's every method can be lowered for a GPU.

Each sampler is lowered for CUDA with jax.export, which needs no GPU, compiles nothing, and fails on a host callback.
"""

import argparse
import contextlib
import functools
import math
import re
import sys
import types
import warnings
from unittest import mock

import jax
import numpy as np

import jaxroy as jr
from jaxroy.inference.sampling import METHODS
from jaxroy.mcmc import driver, methods
from jaxroy.mcmc.adaptation.compiled import stacked
from jaxroy.mcmc.problem import Problem
from jaxroy.mcmc.stacking import stacked_program
from jaxroy.models import FAMILIES, family_of
from jaxroy.models.spec import Lacks, standard_problem, standard_sampler
from jaxroy.runtime import devices as runtime
from jaxroy.runtime.stacks import stack

CHAINS = 2
# Each is a design and changes to its true model. A family's first has the most parts; its others take other branches.
VARIANTS = {
    "roy": [
        ({"n": 60, "incomplete": 0.3}, {"nu": "estimate"}),
        ({"n": 60, "incomplete": 0.3}, {"nu": "estimate", "incomplete": "bracket"}),
        ({"n": 60}, {}),
        ({"n": 60, "family": "probit", "common": True}, {}),
        ({"n": 60, "family": "poisson"}, {}),
    ],
    "heckman": [({"n": 60}, {"nu": "estimate"})],
    "hurdle": [({"n": 60, "errors": "cragg"}, {}), ({"n": 60}, {})],
    "panel_roy": [
        ({"n": 40, "periods": 3}, {"nu": "estimate", "covariance": "unrestricted"}),
        ({"n": 40, "periods": 3}, {"nu": math.inf, "covariance": "restricted"}),
    ],
    "tobit": [({"n": 20, "effects": "frontier", "threshold": 0.3}, {}), ({"n": 20, "effects": "normal"}, {}), ({}, {})],
    "twfe": [
        ({"n": 10, "periods": 5, "cohorts": 2, "missing": 0.1}, {"nu": "estimate", "effect": "saturated"}),
        ({"n": 10, "periods": 5, "cohorts": 2}, {"errors": "independent", "scale": "common", "trends": True}),
    ],
}


def as_on_a_gpu():
    """A context with the block sizes that an accelerator gets."""
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**36})
    return mock.patch.object(runtime, "devices", lambda: [card])


def lower(function, *arguments):
    """Raises if the program needs the host."""
    with as_on_a_gpu():
        program = jax.jit(function)
        try:
            jax.export.export(program, platforms=["cuda"])(*arguments)
        except (NotImplementedError, ValueError) as error:  # JAX's own message for a callback does not name it
            if found := re.search(r"\b(\w+_callback|debug_print)\[", str(program.trace(*arguments).jaxpr)):
                raise NotImplementedError(f"the program has a host callback, {found[1]}") from error
            raise


@contextlib.contextmanager
def without_compiling():
    """Tuning decides the numbers in a sampler but not its program, so here it explores a bowl in NumPy instead."""

    def bowl(problem, points):
        gaps = points - np.atleast_2d(problem.starts)[0]
        return -200 * (gaps**2).sum(axis=1), -400 * gaps

    def noise_like(function, *arguments):
        shapes, rng = jax.eval_shape(function, *arguments), np.random.default_rng(0)
        return jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape).astype(leaf.dtype), shapes)

    def start(function, begin):
        def run(*arguments):
            lower(functools.partial(function, begin), *arguments)
            return noise_like(functools.partial(function, begin), *arguments)

        return run

    def pilot(advance, length, targets):
        return functools.partial(noise_like, functools.partial(driver.advance_chains, advance, length))

    with (
        mock.patch.object(Problem, "gradients", bowl),
        mock.patch.object(Problem, "values", lambda problem, points: bowl(problem, points)[0]),
        mock.patch.object(methods, "program", start),
        mock.patch.object(driver, "_program", pilot),
    ):
        yield


def lower_method(model, method, everything):
    """Lower the method's sampler and the safer ones that it may turn to, and return their names."""
    with as_on_a_gpu(), without_compiling():
        samplers = [model.family.sampler(model, method, CHAINS, np.random.default_rng(0))]
        stuck = driver.Chains(np.zeros((CHAINS, 100, 1)), {})
        while everything and samplers[-1].review and (safer := samplers[-1].review(stuck)):
            samplers.append(safer)
    by_name = {sampler.name: sampler for sampler in samplers}
    for sampler in by_name.values():
        slot = driver.chain_keys(0, CHAINS), sampler.states, sampler.arguments, driver.Clock(0, 1, 1, 0)
        lower(functools.partial(driver.advance_chains, sampler.advance, sampler.length), *slot)
        if everything:  # as a study runs it
            lower(stacked_program(sampler.advance, sampler.length).__wrapped__, *stack([slot], 2))
    return ", ".join(by_name)


def lower_tuning(model):
    """What the tuner of one fit runs, and the whole tuner of a stack."""
    problem = standard_problem(model)
    gradients = jax.vmap(jax.value_and_grad(problem.log_density), in_axes=(0, None))
    lower(gradients, np.atleast_2d(problem.starts), problem.data)
    if model.family.sampler is not standard_sampler or not stacked.suits(problem):
        return "log-density and gradient"
    with as_on_a_gpu():
        tasks = stack([stacked.task_of(problem, 0)], 2)
    lower(jax.vmap(stacked.stage(stacked.tune, problem.log_density)), tasks)
    return "log-density and gradient, and the compiled tuner"


def build(kind, design, options):
    table = jr.simulate(kind, **design)
    with as_on_a_gpu():
        return family_of(kind).construct(table, **table.attrs["model"] | options)


def attempt(label, check, *arguments):
    try:
        print(f"ok      {label}: {check(*arguments)}", flush=True)
    except Exception as error:
        print(f"FAILED  {label}: {type(error).__name__}: {error}", flush=True)
        return False
    return True


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"among {', '.join(FAMILIES)} (default: all)")
    parser.add_argument("--all", action="store_true", help="add each family's variants, fallbacks and study programs")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.kinds) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()}")
    kinds, passed = arguments.kinds or FAMILIES, []
    with jr.float64(), warnings.catch_warnings():
        warnings.simplefilter("ignore", jr.JaxroyWarning)
        for kind in kinds:
            for number, variant in enumerate(VARIANTS.get(kind, [({}, {})])[: None if arguments.all else 1]):
                model, label = build(kind, *variant), f"{kind} (variant {number})" if number else kind
                own = [one for one in METHODS if one != "gibbs" or not isinstance(model.family.gibbs, Lacks)]
                passed += [attempt(f"{label} {one}", lower_method, model, one, arguments.all) for one in own]
                if arguments.all:  # NUTS already holds the gradient
                    passed.append(attempt(f"{label} tuning", lower_tuning, model))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
