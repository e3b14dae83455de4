"""The command line. Exit codes: 0 done; 2 bad input; 3 results written, but the chains did not converge."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jaxroy
from jaxroy.cli import compare, fit, init, report, study
from jaxroy.data.errors import InputError, JaxroyWarning

COMMANDS = (init, fit, report, compare, study)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxroy", description="Bayesian treatment-effect econometrics on JAX.", epilog=__doc__.partition(". ")[2]
    )
    parser.add_argument("--version", action="version", version=f"jaxroy {jaxroy.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        name = command.__name__.rpartition(".")[2]
        subparser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    arguments = parser.parse_args(argv)
    if getattr(arguments, "device", None) == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX starts CUDA too, on being asked for any device
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxroyWarning)  # each command prints them itself, once
            return arguments.run(arguments)
    except InputError as error:
        message = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(error))
        print(f"jaxroy: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxroy: interrupted", file=sys.stderr)
        return 130


def script() -> NoReturn:
    """`main` as a process of its own. Most of its objects are those of imported modules, and never become garbage."""
    gc.set_threshold(100_000, 10, 100)  # so look for garbage less often
    code = main()
    gc.freeze()  # and not among them at exit
    sys.exit(code)
