"""Write the report of a finished run: one self-contained web page."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="DIR", help="a folder written by `jaxroy fit`, or a saved fit")
    parser.add_argument("--out", type=Path, metavar="FILE", help="where to write it (default: DIR/report.html)")
    parser.add_argument("--force", action="store_true", help="replace that file even if it is not a report")


def run(arguments: argparse.Namespace) -> int:
    from jaxroy.output.run import report_run

    print(f"The report is in {report_run(arguments.source, arguments.out, arguments.force)}", file=sys.stderr)
    return 0
