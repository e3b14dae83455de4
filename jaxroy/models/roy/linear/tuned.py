"""`equations.terms` without NumPyro, and their weighted sum much faster: a linear outcome, normal or t errors."""

import math

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxroy.models.density import weighted_sum
from jaxroy.models.parts.errors.tuned import TunedLaw, TunedNormal, has_tuning, tuned_law
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.roy.linear import equations
from jaxroy.models.roy.linear.bracket import tuned_log_bracket
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data, Layout, Parameters, Rule
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.runtime.batching import block_length, sum_rows

Block = tuple[Array, Array, Array | None]  # one of the layout's: its arm, its columns and their weights


def terms(p: Parameters, data: Data, places: Array) -> Array:
    if not _is_tuned(p, data):
        return equations.terms(p, data, places)
    rows, law = data.rows.take(places), tuned_law(data.errors.at(p.nu))
    arm = rows.treated.astype(int)
    e = (rows.y - jnp.where(rows.treated, rows.x1 @ p.beta1, rows.x0 @ p.beta0)) / p.sigma[arm]
    m = (2 * arm - 1) * (rows.z @ p.gamma + p.rho[arm] * e) / jnp.sqrt(1 - p.rho**2)[arm]
    complete = law.log_selected(e, m) - jnp.log(p.sigma)[arm] - data.log_scale
    return jnp.where(rows.complete, complete, _log_incomplete(p, law, rows, data)) if data.incomplete else complete


def log_likelihood(p: Parameters, data: Data) -> Scalar:
    if not _is_tuned(p, data):
        return weighted_sum(equations.terms, p, data)
    shared, layout = (p, tuned_law(data.errors.at(p.nu))), data.layout
    total = _complete_total(*shared, layout) - layout.counts.sum() * data.log_scale
    if data.incomplete:
        block = unfinished_block(data)
        total += sum_rows(_incomplete_terms, shared, layout.unfinished, block, layout.unfinished_count, (data,))
    return total


def unfinished_block(data: Data) -> int:
    """How many incomplete rows to take at a time."""
    return block_length(len(data.weights), 16)


def log_progress_by_node(p: Parameters, law: TunedLaw, rows: ArmOutcomes, rule: Rule) -> Array:
    """By node and row: the node's weight times the likelihood given that ratio."""
    ratio = rule.ratios[:, None]
    scale, rho = p.mixed(ratio)
    e = (rows.y - (1 - ratio) * (p.beta0 @ rows.x0.T) - ratio * (p.beta1 @ rows.x1.T)) * (1 / scale)
    m = (p.gamma @ rows.z.T + rho * e) * (1 / jnp.sqrt(1 - rho**2))
    return rule.log_weights[:, None] - jnp.log(scale) + law.log_selected(e, m)


def _is_tuned(p: Parameters, data: Data) -> bool:
    return has_tuning(data.errors.at(p.nu)) and type(data.outcome) is Linear


def _incomplete_terms(shared: tuple[Parameters, TunedLaw], places: Array, data: Data) -> Array:
    rows = data.rows.take(places)
    return rows.weight * _log_incomplete(*shared, rows, data)


def _log_incomplete(p: Parameters, law: TunedLaw, rows: ArmOutcomes, data: Data) -> Array:
    if data.incomplete == "bracket":
        return tuned_log_bracket(p, rows, law)
    return logsumexp(log_progress_by_node(p, law, rows, data.rule), axis=0) - data.log_scale


def _complete_total(p: Parameters, law: TunedLaw, layout: Layout) -> Array:
    """A row's standardised error e, and its selection index given that, m, are each one matrix product."""
    x0, x1, z = layout.loadings
    to_e = (np.eye(len(z))[0] - jnp.stack([x0 @ p.beta0, x1 @ p.beta1])) / p.sigma[:, None]
    to_m = (np.array([-1.0, 1.0]) / jnp.sqrt(1 - p.rho**2))[:, None] * (z @ p.gamma + p.rho[:, None] * to_e)
    blocks = layout.treated, layout.columns, layout.weights
    count = layout.counts.sum()
    blank = layout.used * layout.columns.shape[2] - count if layout.weights is None else 0.0  # rows with e = m = 0
    if isinstance(law, TunedNormal):  # the normal densities need only the cross-products
        total = sum_rows(_chosen, (to_m, law), blocks, 1, layout.used) - blank * law.log_cdf(jnp.zeros(()))
        total += count * law.constant - sum(to_e[arm] @ layout.gram[arm] @ to_e[arm] for arm in (0, 1)) / 2
    else:
        total = sum_rows(_selected, (jnp.stack([to_e, to_m], axis=1), law), blocks, 1, layout.used)
        total -= blank * (law.constant - math.log(2))
    return total - layout.counts @ jnp.log(p.sigma)


def _chosen(shared: tuple[Array, TunedLaw], block: Block) -> Array:
    return _total(shared[1].log_cdf(_of_its_arm(shared[0], block)), block)


def _selected(shared: tuple[Array, TunedLaw], block: Block) -> Array:
    """Rows that weigh alike share two of their three logarithms."""
    e, m = _of_its_arm(shared[0], block)
    return _total(shared[1].log_selected(e, m, pooled=block[2] is None), block)


def _of_its_arm(maps: Array, block: Block) -> Array:
    return jnp.where(block[0][0], maps[1], maps[0]) @ block[1][0]


def _total(terms: Array, block: Block) -> Array:
    return (terms.sum() if block[2] is None else terms @ block[2][0])[None]
