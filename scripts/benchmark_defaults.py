#!/usr/bin/env python
"""The plain calls' time and memory, beside other Python packages or a stated baseline.

    python scripts/benchmark_defaults.py [CASE ...] [--peers-python PYTHON] [--only SIDE ...] [--table FILE] [--list]

Each side is a fresh process with an empty compilation cache, which reads a CSV file and ends with the effects. The
peers need `pip install diff-diff pyfixest moderndid`, here or in the environment of --peers-python. Figures are
medians, and a ratio is the side's time over jaxroy's. The cases are in benchmarks/defaults.py.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.defaults import COMPARISONS, PEERS

Result = dict[str, float]


def work(name: str, side: str | None, table: Path, began: float) -> None:
    """In a process of its own. Without a side it writes the table, so that the parent's memory stays small."""
    warnings.simplefilter("ignore")
    case = COMPARISONS[name]
    if side is None:
        case.table().round(6).to_csv(table, index=False)
        return
    estimate, error = case.sides[side](table)
    ended, usage = time.time(), resource.getrusage(resource.RUSAGE_SELF)
    found = {"seconds": ended - began, "cpu": time.process_time(), "estimate": float(estimate), "error": float(error)}
    found["peak"] = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    if case.warm:
        case.sides[side](table)
        found["warm"] = time.time() - ended
    print(f"\n{json.dumps(found)}")


def launch(name: str, side: str | None, table: Path, options: argparse.Namespace) -> str:
    python = options.peers_python if side in PEERS else sys.executable
    command = [python, __file__, "--job", json.dumps([name, side, str(table), time.time()])]
    environment, limit = os.environ | {"JAXROY_CACHE": "off"}, options.limit if side else None
    return subprocess.run(command, env=environment, timeout=limit, check=True, capture_output=True, text=True).stdout


def take_turns(name: str, table: Path, options: argparse.Namespace) -> dict[str, list[Result] | str]:
    """Each side's runs, or why it has none. The sides alternate, so that a drift in the machine touches all alike."""
    sides = [side for side in COMPARISONS[name].sides if side in (options.only or [side])]
    runs: dict[str, list[Result] | str] = {side: [] for side in sides}
    for side in sides * options.repeats:
        if isinstance(done := runs[side], str) or (done and done[0]["seconds"] > options.patience):
            continue
        try:
            done.append(json.loads(launch(name, side, table, options).splitlines()[-1]))
        except subprocess.TimeoutExpired:
            runs[side] = f"stopped after {options.limit:g} s"
        except subprocess.CalledProcessError as error:
            print(error.stderr, file=sys.stderr)
            runs[side] = f"failed with status {error.returncode}"
    return runs


def report(name: str, runs: dict[str, list[Result] | str]) -> None:
    ours: Result = {}
    for side, done in runs.items():
        if isinstance(done, str):
            print(f"| `{name}` | {side} | {done} |")
            continue
        found = {key: statistics.median(run[key] for run in done) for key in done[0]}
        cells = [f"`{name}`", side, str(len(done))]
        for clock in ("seconds", "warm"):
            cells += [f"{found[clock]:.2f}" if clock in found else ""]
            cells += [f"{found[clock] / ours[clock]:.1f}×" if clock in ours else ""]
        cells += [f"{found['cpu']:.2f}", f"{found['peak']:.2f}", f"{found['estimate']:.4f} ({found['error']:.4f})"]
        print(f"| {' | '.join(cells)} |", flush=True)
        ours = found if side == "jaxroy" else ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help="names, or their beginnings (default: all)")
    parser.add_argument("--peers-python", default=sys.executable, metavar="PYTHON", help="the peers' interpreter")
    parser.add_argument("--only", nargs="+", metavar="SIDE", help="time only these sides, such as jaxroy")
    parser.add_argument("--table", type=Path, metavar="FILE", help="a CSV file with the case's columns, in its place")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--patience", type=float, default=20, help="run a side once if it takes more seconds")
    parser.add_argument("--limit", type=float, default=200, help="stop a side after so many seconds")
    parser.add_argument("--list", action="store_true", help="name the cases")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        name, side, table, began = json.loads(options.job)
        work(name, side, Path(table), began)
    elif options.list:
        print("\n".join(f"{name}: {case.about}; {', '.join(case.sides)}" for name, case in COMPARISONS.items()))
    elif not (chosen := [name for name in COMPARISONS if name.startswith(tuple(options.cases or [""]))]):
        parser.error("no case has such a name; see --list")
    else:
        print("| case | side | runs | seconds | ratio | warm | ratio | CPU seconds | peak GiB | estimate (SE) |")
        print("|---|---|" + "--:|" * 8)
        for name in chosen:
            with tempfile.TemporaryDirectory() as folder:
                table = options.table.resolve() if options.table else Path(folder) / "table.csv"
                if not options.table:
                    launch(name, None, table, options)
                report(name, take_turns(name, table, options))


if __name__ == "__main__":
    main()
