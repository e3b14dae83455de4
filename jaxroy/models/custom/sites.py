"""A NumPyro model as a statement: its latent sites are the parameters, and its observed ones the likelihood."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, Transform
from numpyro.primitives import Messenger

from jaxroy.data.errors import InputError
from jaxroy.models.custom.given import Held
from jaxroy.models.custom.statement import Evaluation, Values
from jaxroy.numerics.arrays import Array, Key, PyTree

Site = dict[str, Any]  # NumPyro's message
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic)


@dataclass(frozen=True)
class Sites:
    """What it is given is the function's arguments by name."""

    function: Held
    uncentred: bool = False  # whether a site with a location and a scale is measured in their units

    def run(self, given: PyTree, choose: Callable[[Site], Array | None], key: Key | None = None) -> dict[str, Site]:
        """The trace, in which `choose` gives the value of each sample site, or None to leave it be."""

        def value_of(site: Site) -> Array | None:
            return choose(site) if site["type"] == "sample" else None

        call = inspect.BoundArguments(inspect.signature(self.function.value), given)
        seeded = handlers.seed(_Refusals(self.function.value), 0 if key is None else key)
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=value_of)).get_trace(*call.args, **call.kwargs)
        for site in trace.values():
            if site["type"] == "sample" and "_scan_current_index" in site["infer"]:
                _align_bounds(site["fn"])
        return trace

    def bijection(self, site: Site) -> Transform:
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The site {site['name']} is discrete and not observed. The samplers move only continuous parameters, "
                "so sum it out, as dist.MixtureSameFamily does, or pass its data as obs=."
            )
        if self.uncentred and isinstance(law := base_of(site["fn"]), _LOCATION_SCALE):
            return AffineTransform(law.loc, law.scale)
        try:
            return dist.biject_to(site["fn"].support)
        except NotImplementedError:
            raise InputError(f"NumPyro has no map from the real line onto the support of {site['name']}.") from None

    def at(self, free: Values, given: PyTree) -> tuple[dict[str, Site], jax.Array]:
        """The trace at these free values, and the log Jacobian."""

        def choose(site: Site) -> Array | None:
            if site["is_observed"]:
                return None
            whole, step = free[site["name"]], scan_step(site)
            return self.bijection(site)(whole if step is None else jnp.asarray(whole)[step])

        trace = self.run(given, choose)
        jacobians = (
            self.bijection(trace[name]).log_abs_det_jacobian(free[name], trace[name]["value"]) for name in free
        )
        return trace, sum(map(jnp.sum, jacobians), jnp.zeros(()))

    def evaluate(self, free: Values, given: PyTree) -> Evaluation:
        trace, log_jacobian = self.at(free, given)
        logs = log_probs(trace)
        groups = observation_groups(trace, logs)
        terms = [jnp.ravel(sum(logs.pop(name) for name in group)) for group in groups]
        values = {name: jnp.asarray(site["value"]) for name, site in trace.items() if is_reported(site)}
        log_prior = sum((jnp.sum(part) for part in logs.values()), jnp.zeros(()))
        return Evaluation(values, log_jacobian, log_prior, jnp.concatenate([*terms, jnp.zeros(0)]))

    def invert(self, values: Values, given: PyTree) -> Values:
        return self.free_values(self.run(given, lambda site: None if site["is_observed"] else values[site["name"]]))

    def free_values(self, trace: dict[str, Site]) -> dict[str, jax.Array]:
        return {name: self.bijection(site).inv(site["value"]) for name, site in trace.items() if is_latent(site)}

    def data_of(self, given: PyTree) -> PyTree:
        return given


class _Refusals(Messenger):
    """What NumPyro allows, but would silently give another posterior than the one that was meant."""

    def process_message(self, site: Site) -> None:
        name = site.get("name")
        if site["type"] == "control_flow":  # scan and cond hide their plates from the handlers around them
            site["args"] = tuple(_Refusals(part) if callable(part) else part for part in site["args"])
        elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(f"The plate {name} subsamples, and jaxroy needs every row. Remove that.")
        elif site["type"] == "param" and site["value"] is None:
            raise InputError(
                f"{name} is a numpyro.param, which a sampler would leave at its initial value. Give it a prior with "
                "numpyro.sample, or write it as a constant."
            )
        elif is_latent(site) and site["name"].endswith("_unobserved") and is_masked(site):
            raise InputError(
                f"The site {site['name'].removesuffix('_unobserved')} has an obs_mask, whose spare parameters have no "
                "prior. Leave those rows out with numpyro.handlers.mask, or give missing values a site of their own."
            )


def _align_bounds(law: dist.Distribution) -> None:
    """scan stacks a scalar bound, such as a truncation's, into one entry a step, which then lies along a plate."""
    for part in _wrapped(law):
        if "_support" in vars(part) and not part.event_dim:
            rank = len(part.batch_shape)
            part._support = jax.tree.map(
                lambda bound, rank=rank: jnp.expand_dims(bound, range(1, 1 + rank - bound.ndim)), part._support
            )


def _wrapped(law: dist.Distribution) -> Iterator[dist.Distribution]:
    """The law, and each that it is built on."""
    yield law
    if isinstance(inner := getattr(law, "base_dist", None), dist.Distribution):
        yield from _wrapped(inner)


def is_masked(site: Site) -> bool:
    return any(isinstance(part, dist.MaskedDistribution) for part in _wrapped(site["fn"]))


def is_reweighted(site: Site) -> bool:
    return is_masked(site) or site["scale"] is not None


def is_improper(site: Site) -> bool:
    return is_masked(site) or isinstance(base_of(site["fn"]), dist.ImproperUniform)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def scan_step(site: Site) -> Array | None:
    """Inside NumPyro's `scan` a site stands for one step of its whole value, and this is which."""
    return site["infer"].get("_scan_current_index")


def is_reported(site: Site) -> bool:
    return is_latent(site) or site["type"] == "deterministic"


def base_of(law: dist.Distribution) -> dist.Distribution:
    """The law without the wrappers that only change its shape."""
    return base_of(law.base_dist) if isinstance(law, dist.ExpandedDistribution | dist.Independent) else law


def has_location_and_scale(site: Site) -> bool:
    return is_latent(site) and isinstance(base_of(site["fn"]), _LOCATION_SCALE)


def log_probs(trace: dict[str, Site]) -> dict[str, jax.Array]:
    logs = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            try:
                logs[name] = site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
            except (TypeError, ValueError) as error:
                shapes = f"the shape {jnp.shape(site['value'])}, and its distribution {site['fn'].shape()}"
                raise ValueError(f"the site {name} has {shapes} ({error})") from error
    return logs


def observation_groups(trace: dict[str, Site], logs: dict[str, jax.Array]) -> list[list[str]]:
    """The sites of the likelihood. Those that share their plates are of the same observations, and form one group.

    A factor of one number is taken for a part of the prior.
    """
    groups: dict[object, list[str]] = {}
    for name, terms in logs.items():
        site = trace[name]
        if site["is_observed"] and (terms.size > 1 or not isinstance(base_of(site["fn"]), dist.Unit)):
            plates = frozenset(frame.name for frame in site["cond_indep_stack"])
            groups.setdefault((plates or name, terms.shape), []).append(name)
    return list(groups.values())
