"""The plain call's model: doubly robust where the design identifies an effect, and control functions for the rest."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtr

from jaxroy.models.parts import priors
from jaxroy.models.parts.design_based import control_means
from jaxroy.models.parts.design_based.checks import design_findings, with_support
from jaxroy.models.parts.design_based.fit import DesignFit, fit_design
from jaxroy.models.parts.selection.against_2sls import controls_against_instrument
from jaxroy.models.parts.selection.checks import NO_WHOLE_LAW, extrapolated
from jaxroy.models.parts.selection.estimator_choice import NAMING, robust_survey
from jaxroy.models.parts.selection.policy import Move
from jaxroy.models.roy.households import steadied
from jaxroy.models.roy.sample import Info, Places, Sample, expected_progress
from jaxroy.models.spec import Draws, Effect, Equations, Lacks, Model, Results
from jaxroy.moments.equations import take
from jaxroy.runtime.row_blocks import stack_of_blocks


def build(sample: Sample, results: Results) -> Model[DesignFit, Info]:
    info, options, survey = sample.info, sample.options, robust_survey(sample.survey)
    given = priors.read_prior(options["prior"], prior_keys(info), {})
    known = info.complete.all() or info.progress is not None
    record = {} if known else {"progress": priors.progress_prior(given.get("progress"))}
    settings = {name: options[name] for name in ("confounding", "flexible", "degree")}
    settings["within"] = bool(options.get("mundlak"))
    progress = expected_progress(info, record)
    y = steadied(info.y, sample.table, options, survey.weights)
    fit = fit_design(y, progress, info.designs, sample.table, survey, form=info.form, prior=given, **settings)
    names = ["doubly robust weighting"] * bool(fit.estimands)
    names += [f"control functions of degree {options['degree']}"] * options["confounding"]
    equations = Equations(" with ".join(names), _draw, NAMING)
    checks = () if info.form == "selected" else (controls_against_instrument,)
    identified = next((name for name in fit.estimands if name != "late"), "") if fit.instruments else ""
    return sample.model(
        data=fit,
        info=dataclasses.replace(info, outcomes=ControlOutcomes, identified=identified),
        prior=fit.control.prior | record,
        dims=fit.dims,
        coords=fit.coords,
        detail=fit.detail,
        equations=equations,
        results=dataclasses.replace(results, checks=checks, replicate=Lacks("simulator", equations.no_likelihood)),
        findings=(*sample.findings, *design_findings(fit, info.designs)),
        survey=survey,
    )


def prior_keys(info: Info) -> list[str]:
    return ["beta", *["beta0", "beta1", "progress"] * (info.form == "separate"), "gamma", "omega"]


def _draw(model: Model[DesignFit, Info], count: int, rng: np.random.Generator) -> Draws:
    return model.data.draw(count, rng)


class ControlOutcomes:
    def __init__(self, model: Model[DesignFit, Info], draws: Draws) -> None:
        self.info, self.fit, self.draws, self.terms = model.info, model.data, draws, model.data.control.terms

    @functools.cached_property
    def p(self) -> control_means.Coefficients:
        return self.fit.control.coefficients(self.draws)

    def overall(self, rows: Places) -> np.ndarray:
        terms, weights = self._of(rows)
        return self.fit.bounds.clip(np.array(control_means.overall_means(self.p, terms, weights)))

    def chosen(self, rows: np.ndarray) -> np.ndarray:
        terms, weights = self._of(rows)
        return self.fit.bounds.clip(np.array(control_means.arm_means(self.p, terms, self.info.treated[rows], weights)))

    def averages(self, rows: Places, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        return self.fit.means(self.draws, rows, rng)

    def marginal(self, scores: np.ndarray) -> np.ndarray:
        if self.fit.design and not self.fit.instruments:  # resistance to treatment then says nothing of the gain
            y0, y1 = self.averages(None, None)["ate"][..., None] + 0 * scores
        else:
            means = control_means.marginal_means(self.p, self.terms, self.fit.survey.weights, scores)
            y0, y1 = self.fit.bounds.clip(np.array(means))
        return y1 - y0

    def flows(self, move: Move) -> Sequence[np.ndarray]:
        terms = self.terms._replace(z=self._choice_terms(move.before))
        gain, moved, net_gain, net = control_means.flows(
            self.p, terms, self._choice_terms(move.after), self.fit.survey.weights
        )
        most = (self.fit.bounds.upper - self.fit.bounds.lower) * np.maximum(np.abs(moved), 1e-300)
        return np.clip(gain, -most, most), moved, np.clip(net_gain, -most, most), net

    def scores(self, z: np.ndarray | None = None) -> np.ndarray:
        if z is None or z is self.info.matrices[2]:
            return self.fit.control.scores
        return stack_of_blocks(lambda rows: ndtr(self._choice_terms(z, rows) @ self.fit.control.gamma), len(z))

    def by_row(self, matrices: Sequence[np.ndarray], names: Sequence[str]) -> Draws:
        found = control_means.row_means(self.p, self.fit.control.recipe.terms(matrices), np.ones(len(matrices[2])))
        return {name: found[name] if name == "propensity" else self.fit.bounds.clip(found[name]) for name in names}

    def distributions(self, levels: np.ndarray, gains: bool, rng: np.random.Generator) -> Iterator[Effect]:
        for name in [f"qte[{level:g}]" for level in levels] + ["share_gaining"] * gains:
            yield Effect(name, np.full(len(self.draws["gamma"]), np.nan), NO_WHOLE_LAW)

    def qualified(self, effect: Effect, rows: Places = None) -> Effect:
        identified = self.info.identified
        return extrapolated(effect, identified) if identified else with_support(self.fit, effect, rows)

    def _of(self, rows: Places) -> tuple[control_means.Terms, np.ndarray]:
        some = slice(None) if rows is None else rows
        return take(self.terms, some), self.fit.survey.weights[some]

    def _choice_terms(self, z: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        terms, fitted = take(self.terms, rows), self.info.matrices[2]
        return terms.z if z is fitted else self.fit.control.recipe.moved(terms, z[rows] - fitted[rows])
