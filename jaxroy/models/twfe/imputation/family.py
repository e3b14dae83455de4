"""The imputed design's family: the untreated model's, with effects and predictions for the treated rows."""

import dataclasses

import numpy as np

from jaxroy.mcmc.driver import Sampler
from jaxroy.models.spec import Draws, Family, Lacks
from jaxroy.models.twfe.imputation import estimates
from jaxroy.models.twfe.imputation.layout import ImputedModel


def family_around(untreated: Family) -> Family:
    def sampler(model: ImputedModel, method: str, chains: int, rng: np.random.Generator) -> Sampler:
        with_blocks = dataclasses.replace(untreated, gibbs=model.family.gibbs)
        return untreated.sampler(dataclasses.replace(model.info.untreated, family=with_blocks), method, chains, rng)

    def evidence(model: ImputedModel, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
        shape = draws["alpha"].shape[:2]
        pooled = estimates.untreated_draws(model, {name: np.concatenate(values) for name, values in draws.items()})
        chains = {name: values.reshape(*shape, *values.shape[1:]) for name, values in pooled.items()}
        return untreated.evidence["auto"](model.info.untreated, chains, rng)

    return dataclasses.replace(
        untreated,
        constrain=estimates.constrain,
        unconstrain=lambda model, draws: untreated.unconstrain(
            model.info.untreated, estimates.untreated_draws(model, draws)
        ),
        problem=lambda model: untreated.problem(model.info.untreated),
        observations=lambda model: model.info.untreated.table.index,
        clusters=lambda model: model.info.untreated.survey.clusters,
        sampler=sampler,
        robustify=estimates.robustify,
        draw_prior=Lacks(
            "prior", 'effect="imputed" has no prior on the effects, so it cannot simulate from its prior.'
        ),
        evidence={"auto": evidence},
    )
