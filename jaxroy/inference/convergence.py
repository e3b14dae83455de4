"""What the draws say about themselves: whether the chains converged, and whether the posterior has several modes."""

from typing import Any

import numpy as np

from jaxroy.mcmc.diagnostics import mixing
from jaxroy.mcmc.problem import Mode
from jaxroy.models.findings import CONVERGENCE, Finding
from jaxroy.models.spec import Draws, Model
from jaxroy.runtime.threads import on_each_core

_FAILED_R_HAT, _FAILED_ESS, _FAILED_DIVERGENCES = 1.05, 100, 0.05
_ROUGH_R_HAT, _ROUGH_ESS, _ROUGH_DIVERGENCES = 1.01, 400, 0.002
_STUCK_BLOCK = 0.02  # an acceptance rate
_SERIOUS_MODE = 0.01
_SAMPLE = 32


def convergence(model: Model, draws: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> tuple[bool, list[Finding]]:
    """Whether the parameters of the default summary converged, and the findings."""
    reported = [name for name in model.dims if name not in model.detail]
    names = [entry for name in reported for entry in model.names(name)]
    stacked = np.concatenate([draws[name].reshape(*draws[name].shape[:2], -1) for name in reported], axis=2)
    if model.family.has_constants and (varies := np.ptp(stacked, (0, 1)) > 1e-14 * np.abs(stacked[0, 0])).any():
        names, stacked = [name for name, kept in zip(names, varies, strict=True) if kept], stacked[..., varies]
    step = max(1, 2**15 // (stacked.shape[0] * stacked.shape[1]))  # so many quantities stay in a core's cache
    by_quantity = np.moveaxis(stacked, 2, 0)
    parts = on_each_core(lambda start: mixing(by_quantity[start : start + step].copy()), range(0, len(names), step))
    r_hat = np.nan_to_num(np.concatenate([part["r_hat"] for part in parts]), nan=np.inf, posinf=np.inf)
    ess = np.nan_to_num(np.concatenate([np.minimum(part["ess_bulk"], part["ess_tail"]) for part in parts]))
    worst = (
        f"the largest R-hat is {r_hat.max():.3f}, for {names[r_hat.argmax()]}, and the smallest effective sample size "
        f"is {ess.min():.0f}, for {names[ess.argmin()]}"
    )
    diverged = float(np.mean(stats["diverging"])) if "diverging" in stats else 0.0
    converged = bool(r_hat.max() <= _FAILED_R_HAT and ess.min() >= _FAILED_ESS and diverged <= _FAILED_DIVERGENCES)
    if not converged:
        message = f"The chains did not converge: {worst}. Do not report these results; raise draws or thin."
        found = Finding(CONVERGENCE, "failed", "The chains did not converge", "Raise draws or thin", message)
    elif r_hat.max() > _ROUGH_R_HAT or ess.min() < _ROUGH_ESS:
        message = f"The intervals are rough: {worst}. Raise draws or thin before you publish them."
        found = Finding(CONVERGENCE, "warning", "There are too few effective draws", "Raise draws or thin", message)
    else:
        found = Finding(CONVERGENCE, "passed", "R-hat at most 1.01, and 400 or more effective draws")
    # Slow mixing with even one divergence is the mark of a funnel, which more draws do not cure.
    return converged, [found, *check_kernels(stats, tolerated=0.0 if found.troubled else _ROUGH_DIVERGENCES)]


def check_kernels(stats: dict[str, np.ndarray], tolerated: float = _ROUGH_DIVERGENCES) -> list[Finding]:
    """Divergences past the `tolerated` share, and the blocks of a sweep that hardly move."""
    notes = []
    if (diverged := np.mean(stats.get("diverging", 0.0))) > tolerated:
        blocks = " and ".join(block for block, share in _by_block(stats, "diverging").items() if share)
        where = f" in the block {blocks}" if blocks else ""
        share = f"{100 * diverged:.3g}%"
        notes.append(f"{share} of the trajectories diverged{where}, so a part of the posterior may have been missed.")
    notes += [
        f"The block {block} accepted {rate:.1%} of its proposals, so what it draws has hardly moved. "
        'Raise thin, or use method="auto".'
        for block, rate in _by_block(stats, "acceptance_rate").items()
        if rate < _STUCK_BLOCK
    ]
    return [Finding(CONVERGENCE, "warning", "The sampler struggled", "Compare with another method", n) for n in notes]


def _by_block(stats: dict[str, np.ndarray], statistic: str) -> dict[str, float]:
    prefix = f"{statistic}_"
    return {name.removeprefix(prefix): float(value.mean()) for name, value in stats.items() if name.startswith(prefix)}


def describe_modes(
    model: Model, modes: tuple[Mode, ...], nearest: np.ndarray | None, draws: Draws
) -> tuple[dict[str, Any], ...]:
    """Each mode's weight and headline effect. `nearest` is each draw's mode, if the draws weigh the modes."""
    if not modes:
        return ()
    peaks = model.family.constrain(model, np.stack([mode.position for mode in modes]))
    at_peaks = model.results.headline(model, peaks)
    weights, effects = np.array([mode.weight for mode in modes]), at_peaks.draws.copy()
    if nearest is not None:
        counts = np.bincount(nearest, minlength=len(weights))
        weights = counts / counts.sum()
        for k in np.flatnonzero(counts >= 10):
            effects[k] = _mean_effect(model, {name: value[nearest == k] for name, value in draws.items()})
    scalars = [name for name, dims in model.dims.items() if not dims]
    return tuple(
        {
            "weight": float(weights[k]),
            "effect_name": at_peaks.name,
            "effect": float(effects[k]),
            "parameters": {name: float(peaks[name][k]) for name in scalars},
        }
        for k in np.argsort(-weights)
    )


def _mean_effect(model: Model, draws: Draws) -> float:
    """The mean of the headline effect, which may cost a pass over the rows for each draw.

    It is the effect at the mean draw, plus the gap between those two in an even sample: exact if the effect is linear.
    """
    some = {name: value[:: -(-len(value) // _SAMPLE)] for name, value in draws.items()}
    points = {name: np.stack([draws[name].mean(axis=0), part.mean(axis=0), *part]) for name, part in some.items()}
    values = model.results.headline(model, points).draws
    return float(values[0] + values[2:].mean() - values[1])


def check_modes(modes: tuple[dict[str, Any], ...], weighed: bool) -> list[Finding]:
    """`weighed` says whether the sampler moves freely between them. A sampler that sought none has no finding."""
    serious = [mode for mode in modes if mode["weight"] >= _SERIOUS_MODE]
    if len(serious) < 2:
        return [Finding("One mode", "passed", "No other with 1% of the mass was found")] if modes else []
    each = "; ".join(
        f"weight {mode['weight']:.0%} with {mode['effect_name'].upper()} {mode['effect']:.3g}" for mode in serious
    )
    if weighed:
        result, advice = "The posterior has several modes", "Report fit.modes beside the mean"
        meaning = "The results weigh them all, but a mean and an interval hide the split."
    else:
        result, advice = "The modes may be misweighed", 'Sample with method="auto"'
        meaning = 'This method crosses between modes rarely and may weigh them wrongly; method="auto" does not.'
    return [
        Finding("One mode", "warning", result, advice, f"The posterior has {len(serious)} modes: {each}. {meaning}")
    ]
