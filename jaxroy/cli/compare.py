"""Compare fits of the same data by their Bayes factors."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jaxroy
from jaxroy.data.errors import InputError

if TYPE_CHECKING:
    from jaxroy.inference.fit import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="DIR", help="folders written by `jaxroy fit`, or saved fits")
    parser.add_argument("--data", metavar="FILE", help="the data that were fitted, if they are not found")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the table as CSV")
    parser.add_argument("--force", action="store_true", help="replace that file even if it is not such a table")


def run(arguments: argparse.Namespace) -> int:
    from jaxroy.data.files.writing import write_csv
    from jaxroy.output.folder import check_replaceable

    if arguments.out:
        check_replaceable(arguments.out, arguments.force, "a comparison", lambda start: start.startswith(b"name,log_m"))
    paths = [Path(os.path.abspath(os.path.expanduser(name))) for name in arguments.runs]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxroy.JaxroyWarning)
        table = jaxroy.compare({name: _with_data(path, arguments.data) for name, path in _named(paths).items()})
    print(table.to_string(float_format="{:.6g}".format))
    for warning in caught:
        if warning.category is jaxroy.JaxroyWarning:
            print(f"warning: {warning.message}", file=sys.stderr)
    if arguments.out:
        write_csv(table, arguments.out)
    return 0


def _named(paths: list[Path]) -> dict[str, Path]:
    """Each by as little of its end as tells them apart, since the table may be sent on."""
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return {"/".join(path.parts[-depth:]): path for path in paths}


def _with_data(path: Path, data: str | None) -> "Fit":
    fit = jaxroy.load(path, data)
    if fit.model.equations or not fit.model.table.empty:
        return fit
    for candidate in _likely_data(path):
        with contextlib.suppress(InputError):  # other rows are refused
            return jaxroy.load(path, candidate)
    raise InputError(f"A Bayes factor needs the data, and {path} does not hold them. Name their file with --data.")


def _likely_data(folder: Path) -> Iterator[object]:
    """A run records its data's name but not their folder. They may be here, or in or beside the folder of runs."""
    with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
        config = json.loads((folder / "run.json").read_text(encoding="utf-8"))["config"]
        if "simulate" in config:
            yield jaxroy.simulate(config["model"]["kind"], **config["simulate"])
        elif config["data"].startswith("example:"):
            yield config["data"]
        else:
            places = dict.fromkeys([Path.cwd(), *folder.parents[:2]])
            yield from (place / inner / config["data"] for place in places for inner in ("", "data"))
