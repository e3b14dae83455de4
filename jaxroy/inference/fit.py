"""A fit: a model, its posterior draws, and the record of how they were made."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import printable
from jaxroy.inference import wording
from jaxroy.models.findings import AGAINST_2SLS, Finding, warnings_of
from jaxroy.models.spec import Draws, Lacks, Model, Spread, TwoStage
from jaxroy.models.wording import beside_2sls, count
from jaxroy.runtime.threads import serial_blas


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `sample` returns. Print it for its headline effect and its warnings.

    It has `draws` (arrays by parameter: chains, draws, then its own axes), `estimator`, `warnings`, `converged`,
    `modes` and `model`.
    """

    model: Model
    draws: dict[str, np.ndarray]  # by parameter, in the user's units: chains, draws, then the parameter's own axes
    stats: dict[str, np.ndarray]  # the sampler's statistics, chains by draws
    settings: dict[str, Any]  # the arguments of `sample`
    sampler: dict[str, Any]  # the kernel that ran, and how it was tuned
    modes: tuple[dict[str, Any], ...]  # each with its weight, its headline effect and its scalar parameters
    findings: tuple[Finding, ...]  # the model's, then the posterior's
    converged: bool
    seconds: dict[str, float]
    spreads: dict[str, Spread] = field(default_factory=dict)  # each key effect's sandwich SD over its SD as sampled
    sampled: dict[str, np.ndarray] | None = None  # of a robust fit: the chains before their adjustment

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.findings)

    @property
    def independent(self) -> bool:
        """Whether the draws are independent, so that there are no chains to judge."""
        return "estimator" in self.sampler

    @property
    def estimator(self) -> str:
        if self.model.equations:
            return self.model.equations.name
        return "a model of the means" if self.model.means_only else "the model's likelihood"

    @property
    def survey(self) -> wording.SurveyOutline:
        return wording.SurveyOutline.of(self.model.survey)

    @property
    def iv(self) -> TwoStage | None:
        """Of a model that was checked against an instrument."""
        measured = (found.figures for found in self.findings if found.check == AGAINST_2SLS and found.figures)
        return next((TwoStage(**figures) for figures in measured), None)

    @property
    def unadjusted(self) -> Self:
        """The fit with its chains as sampled, which follow the posterior that the log-density states."""
        return self if self.sampled is None else replace(self, draws=self.sampled, sampled=None)

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.settings["chains"], self.settings["draws"]

    @property
    def pooled(self) -> Draws:
        """The draws with the chains end to end."""
        return {
            name: value.reshape(value.shape[0] * value.shape[1], *value.shape[2:]) for name, value in self.draws.items()
        }

    def generator(self, seed: int | None = None) -> np.random.Generator:
        """Random numbers for work after sampling: the same every time, unless `seed` is given."""
        return seeded(self.settings["seed"] if seed is None else seed, 2)

    def __repr__(self) -> str:
        run, effect = self._synopsis()
        warned = (wording.paragraph(message, "  warning: ", "    ") for message in self.warnings)
        return "<" + "\n".join([run, wording.paragraph(effect, "  ", "    "), *warned]) + ">"

    def _repr_html_(self) -> str:
        run, effect = map(html.escape, self._synopsis())
        warned = "".join(f"<li><b>Warning:</b> {html.escape(printable(message))}</li>" for message in self.warnings)
        items = f"<ul>{warned}</ul>" if warned else ""
        # The classes keep a notebook from reading the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{run}</p><p><b>{effect}</b></p>{items}</div>'

    def _synopsis(self) -> tuple[str, str]:
        (chains, draws), state = self.shape, "converged" if self.converged else "NOT converged"
        how = f"{count(chains, 'chain')} of {count(draws, 'draw')}, {state}"
        how = count(chains * draws, "independent draw") if self.independent else how
        run = f"{self.model.kind} fit of {self.model.rows.used:,} rows: {printable(self.estimator)}, {how}"
        run += f"\n  {printable(wording.capitalised(survey))}." if (survey := str(self.survey)) else ""
        if isinstance(self.model.results.headline, Lacks):
            return run, "Its draws and summary only."
        beside = f" For the instrument's own estimand, {beside_2sls(self.iv)}." if self.iv else ""
        return run, printable(f"{wording.headline(self.model, self.pooled)}{beside}")


def seeded(seed: int, purpose: int) -> np.random.Generator:
    """Each purpose has a stream of its own, so that work on one changes no other."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose,)))


def by_chain(pooled: Draws, shape: tuple[int, ...]) -> Draws:
    return {name: value.reshape(*shape, *value.shape[1:]) for name, value in pooled.items()}


@serial_blas()
def run_checks(model: Model, draws: Draws, rng: np.random.Generator) -> list[Finding]:
    return [finding for check in model.results.checks for finding in check(model, draws, rng)]


def check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, from jr.sample(model) or jr.load(path), not a {type(fit).__name__}.")
    return fit


def named_fits(fits: Any) -> dict[str, Fit]:
    """From a fit, a list of them, or a dict of them by heading."""
    if not isinstance(fits, Mapping):
        fits = {f"({k})": fit for k, fit in enumerate(fits if isinstance(fits, list | tuple) else [fits], 1)}
    if not fits:
        raise InputError("This needs at least one fit.")
    return {str(heading): check_fit(fit) for heading, fit in fits.items()}
