"""The checks that every family's samplers must pass."""

import contextlib

import jax
import numpy as np
from scipy import stats

import jaxroy as jr
from jaxroy.mcmc.diagnostics import effective_size

LIMIT = 4.0  # standard errors: with a hundred comparisons, a right sampler passes for all but one seed in 150


def geweke_score(states, regenerate, sweep, statistics, steps=10, seed=0):
    """Geweke's joint-distribution test, as the largest standardised change in a statistic's mean.

    `states` holds independent draws from the prior. `regenerate(key, state) -> (state, data)` simulates the latent
    variables and the data given the parameters. Alternating it with a right `sweep` leaves the prior unchanged. The
    replicates are independent, so the scores need no allowance for autocorrelation. Each statistic is compared through
    its ranks under the prior, in their mean and their spread, so heavy tails do no harm.
    """

    def run(key, state):
        def step(state, step_key):
            data_key, sweep_key = jax.random.split(step_key)
            return sweep(sweep_key, *regenerate(data_key, state)), None

        return statistics(state), statistics(jax.lax.scan(step, state, jax.random.split(key, steps))[0])

    count = len(jax.tree.leaves(states)[0])
    before, after = map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(seed), count), states))
    if not np.isfinite(after).all():
        return np.inf
    scores = []
    for first, last in zip(before.T, after.T, strict=True):
        start, end = (np.searchsorted(np.sort(first), values) / count - 0.5 for values in (first, last))
        scores += [change.mean() / (change.std() + 1e-12) for change in (end - start, end**2 - start**2)]
    return np.abs(scores).max() * np.sqrt(count)


def disagreement(first, second):
    """The largest gap between two fits' posterior means or SDs, in Monte Carlo standard errors, and whose it is."""
    gaps = {}
    for name in first.draws.keys() - first.model.detail:
        a, b = (fit.draws[name].reshape(*fit.shape, -1) for fit in (first, second))
        for i, entry in enumerate(first.model.names(name)):
            centre = np.concatenate([a[..., i].ravel(), b[..., i].ravel()]).mean()
            for moment, power in (("mean", 1), ("sd", 2)):
                x, y = (a[..., i] - centre) ** power, (b[..., i] - centre) ** power
                error = np.sqrt(x.var() / effective_size(x) + y.var() / effective_size(y))
                gaps[f"{moment} of {entry}"] = abs(x.mean() - y.mean()) / error
    worst = max(gaps, key=gaps.get)
    return gaps[worst], worst


def assert_agree(first, *others):
    for other in others:
        assert other.converged, other.warnings
        gap, name = disagreement(first, other)
        assert gap < LIMIT, (
            f"{first.sampler['kernel']} and {other.sampler['kernel']}: the {name} is {gap:.1f} errors apart"
        )
    assert first.converged, first.warnings


def assert_recovers(fit, truth, names=None, widest=0.5):
    """Each true value lies within LIMIT posterior SDs of its posterior mean, and not because the posterior is vague.

    No SD may pass `widest` times the larger of 1 and its true value; the data say little of nu, which is excused. And
    the truth's squared distance from the mean, in the posterior's own metric, may not be too small for a chi-square.
    """
    table = jr.summary(fit)
    names = [name for name in table.index if name in truth] if names is None else list(names)
    assert names
    true, sds = np.array([truth[name] for name in names]), table.loc[names, "sd"]
    gaps = (table.loc[names, "mean"] - true) / sds
    assert (gaps.abs() < LIMIT).all(), gaps
    vague = sds[sds > widest * np.maximum(1, np.abs(true))]
    assert all(name.partition("[")[0] == "nu" for name in vague.index), vague
    draws = {
        entry: values
        for name, pooled in fit.pooled.items()
        for entry, values in zip(fit.model.names(name), pooled.reshape(len(pooled), -1).T, strict=True)
    }
    correlation = np.atleast_2d(np.corrcoef([draws[name] for name in names]))
    distance = gaps.to_numpy() @ np.linalg.pinv(correlation, 1e-8) @ gaps.to_numpy()
    assert distance > stats.chi2.ppf(0.001, np.linalg.matrix_rank(correlation, 1e-8)), "the posterior is too wide"


def assert_covers(covered, level=0.95):
    """Whether each replication's interval held the truth: neither too few nor too many did, at 0.5% on each side."""
    count, hits = len(covered), int(np.sum(covered))
    least, most = stats.binom.ppf([0.005, 0.995], count, level)
    assert most < count, f"{count} replications cannot show that intervals are too wide"
    assert least <= hits <= most, f"{hits} of {count} intervals covered, and {least:.0f} to {most:.0f} should"


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that JAX compiles, or fetches from disk, inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
