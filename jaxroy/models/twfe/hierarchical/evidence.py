"""The marginal likelihood, by bridge sampling from a normal fitted to the draws."""

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.evidence import bridge
from jaxroy.models.spec import Draws
from jaxroy.models.twfe.hierarchical.coordinates import sections, unconstrain
from jaxroy.models.twfe.hierarchical.parameters import HierarchicalModel
from jaxroy.models.twfe.hierarchical.samplers import problem

_MOST_PARAMETERS = 600
_DRAWS_EACH = 8
_SHORTEST_CHAIN = 40


def bridge_sampling(model: HierarchicalModel, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
    """The first half of each chain gives the normal, and the second is bridged to it. `draws` has the chains first."""
    size, (chains, length) = sections(model.data)["sigma"].stop, draws["effect"].shape[:2]
    if size > _MOST_PARAMETERS:
        raise InputError(
            f"With its fixed effects and scales this model has {size:,} parameters, and beyond {_MOST_PARAMETERS} its "
            "marginal likelihood cannot be estimated reliably. Compare models by jr.loo instead."
        )
    if chains * length < _DRAWS_EACH * size or length < _SHORTEST_CHAIN:
        raise InputError(
            f"The marginal likelihood of these {size:,} parameters needs at least "
            f"{max(-(-_DRAWS_EACH * size // chains), _SHORTEST_CHAIN):,} draws in each chain. Sample again with more."
        )
    pooled = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    early, late = np.array_split(unconstrain(model, pooled).reshape(chains, length, size), 2, axis=1)
    early, target = early.reshape(-1, size), problem(model)
    centre, root = early.mean(axis=0), np.linalg.cholesky(np.cov(early.T))

    def log_weights(standard: np.ndarray) -> np.ndarray:
        proposal = -(standard**2).sum(axis=1) / 2 - np.log(np.diag(root)).sum() - size / 2 * np.log(2 * np.pi)
        return target.values(centre + standard @ root.T) - proposal

    fresh = log_weights(rng.standard_normal((4 * len(early), size)))
    held = log_weights(np.linalg.solve(root, (late.reshape(-1, size) - centre).T).T)
    return bridge(fresh, held.reshape(chains, -1), effective_size)
