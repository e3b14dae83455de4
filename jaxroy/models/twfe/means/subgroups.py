"""The imputed effect within groups of rows."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.groups import subgroups
from jaxroy.models.spec import Effect
from jaxroy.models.twfe.means.estimation import covariance
from jaxroy.models.twfe.means.imputation import impute
from jaxroy.models.twfe.means.parameters import MeansModel
from jaxroy.moments.few_clusters import t_scales


def subgroup_effects(model: MeansModel, count: int, rng: np.random.Generator, by: object) -> Iterator[Effect]:
    """att within each group, from `count` draws of its own. The residuals are from the group's part of each cell."""
    info, lead = model.info, model.info.events.lead
    for name, places in subgroups(model, by):
        if not len(places := places[info.panel.adoption.treated[places]]):
            continue
        cells, none = np.where(info.panel.adoption.treated, len(lead), info.cells), np.zeros((len(info.cells), 0))
        cells[places] = info.cells[places]
        own = impute(info.regression, info.solution, model.survey.weights, cells, lead, none, np.zeros(0, dtype=int))
        weights = np.bincount(cells, model.survey.weights, len(lead) + 1)[:-1]
        if not (shares := (own.observed if info.regression.poisson else weights) * own.identified * ~lead).any():
            yield Effect(f"att[{name}]", np.full(count, np.nan), "not identified by the data", columns={"rows": 0})
            continue
        centre = shares @ own.influence.estimates / shares.sum()
        centre = np.log(shares.sum() / own.expected[~lead].sum()) if info.regression.poisson else centre
        root, df, _ = covariance(own.influence, info.groups, shares / shares.sum(), info.dispersion)
        errors = rng.standard_normal(count) * t_scales(min(df, 1e6), count, rng)
        draws = centre + np.linalg.norm(shares @ root) / shares.sum() * errors
        yield Effect(f"att[{name}]", draws, columns={"rows": len(places)})
