"""Fit the model of a config, and write its tables, draws and report. The same command resumes a killed run."""

import argparse
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from jaxroy.data.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxroy.inference.fit import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="a TOML file that names the data and the model")
    add_run_arguments(parser)
    parser.add_argument("--no-report", dest="report", action="store_false", help="do not write report.html")
    parser.add_argument("--keep-data", action="store_true", help="put the rows that were used in posterior.nc")


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """The options that fits and studies share."""
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for the results (default: runs/<config's name>)"
    )
    parser.add_argument("--force", action="store_true", help="replace another run in that folder")
    parser.add_argument("--device", choices=("cpu", "gpu"), help="what to run on (default: a GPU if there is one)")


def output_folder(arguments: argparse.Namespace) -> Path:
    folder = arguments.out or Path("runs") / arguments.config.stem
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file.")
    return folder


def run(arguments: argparse.Namespace) -> int:
    from jaxroy.output.folder import check_vacant, claim

    folder = output_folder(arguments)
    check_vacant(folder, arguments.force)  # now to spare the wait, and again under the lock

    began = time.perf_counter()
    from jaxroy.cli.config import build_model, check_effects, read_config
    from jaxroy.inference.resources import describe_devices, use_device
    from jaxroy.inference.sampling import check_settings, run_sampler, show_progress
    from jaxroy.output.run import write_run

    config = read_config(arguments.config)
    with use_device(arguments.device):
        model = build_model(config)
        seconds = {"model": time.perf_counter() - began}
        settings = check_settings(model, config.get("sampler", {}))
        progress = show_progress(config.get("sampler", {}).get("progress"))
        check_effects(model, config.get("effects", {}))
        with claim(folder):
            check_vacant(folder, arguments.force)

            def write(fit: "Fit") -> "pd.DataFrame":
                return write_run(fit, folder, config, seconds, arguments.report, arguments.keep_data)

            if model.equations:
                table = write(fit := run_sampler(model, settings, progress))
            else:
                from jaxroy.inference.checkpoint import open_checkpoint
                from jaxroy.mcmc.driver import SamplerError

                checkpoint = open_checkpoint(folder / "checkpoint", model, settings, arguments.force)
                print(f"Sampling on {describe_devices()}", file=sys.stderr)
                try:
                    fit = run_sampler(model, settings, progress, checkpoint.chunks)
                except SamplerError as error:
                    checkpoint.clear()  # resuming would only fail again
                    print(f"jaxroy: error: {error}", file=sys.stderr)
                    return 1
                try:
                    table = write(fit)
                except InputError as error:
                    kept = "The draws are kept: mend that, and the same command finishes the run."
                    raise InputError(f"{error} {kept}") from None
                checkpoint.clear()
        _show(fit, table)
    print(f"Results are in {folder}", file=sys.stderr)
    return 0 if fit.converged else 3


def _show(fit: "Fit", table: "pd.DataFrame") -> None:
    """The terminal, unlike the files, also names the rows that a warning is about."""
    from jaxroy.data.files.writing import printable
    from jaxroy.inference.wording import headline, terminal_table
    from jaxroy.models.findings import told
    from jaxroy.models.wording import beside_2sls

    print(terminal_table(table, not fit.independent), printable(headline(fit.model, fit.pooled)), sep="\n\n")
    print(printable(f"Estimator: {'; '.join(filter(None, [fit.estimator, str(fit.survey)]))}."))
    if fit.iv:
        print(f"For the instrument's own estimand, {beside_2sls(fit.iv)}.")
    for message in told(fit.findings):
        print(f"warning: {message}", file=sys.stderr)
