"""Outcomes drawn from a likelihood: for new rows, for the simulators, and as replicates of the data."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxroy.models.parts.errors import by_row
from jaxroy.models.parts.survey_design import PLAIN, SurveyDesign
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.roy.likelihood.mean_outcomes import Draw, Units, draw_of, units_of
from jaxroy.models.roy.sample import observed
from jaxroy.models.spec import Draws, Model

Drawn = tuple[np.ndarray, np.ndarray, np.ndarray]  # y_0, y_1 and who is treated, draws by rows
_CELLS = 400


def draw_errors(
    draw: Draw, rows: int, rng: np.random.Generator, survey: SurveyDesign = PLAIN, partial: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """u, draws by rows, and each equation's error likewise. `partial` is corr(e_0, e_1 | u), if that is not zero."""
    sigma, rho = (np.asarray(part).T[..., None] for part in (draw.p.sigma, draw.p.rho))
    normals = survey.share(rng.standard_normal((1 + len(rho), len(draw.p.gamma), rows)), rng)
    normals /= np.sqrt(by_row(draw.law).draw_weights(rng, normals.shape[1:]))
    if partial is not None:
        normals[2] = partial[:, None] * normals[1] + np.sqrt(1 - partial[:, None] ** 2) * normals[2]
    return normals[0], sigma * (rho * normals[0] + np.sqrt(1 - rho**2) * normals[1:])


def draw_outcomes(draw: Draw, units: Units, errors: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> Drawn:
    """NaN where a row lacks a covariate."""
    (u, e), unknown = errors, np.isnan(units.x1.sum(axis=1))
    latents = (draw.p.beta[-arm] @ np.nan_to_num(units.design(arm)).T + e[-arm] for arm in (0, 1))
    y0, y1 = (draw.outcome.observe(latent, rng) for latent in latents)
    return y0, np.where(unknown, np.nan, y1) if unknown.any() else y1, np.asarray(draw.p.gamma @ units.z.T + u > 0)


def outcome_drawer(model: Model, draws: Draws, rng: np.random.Generator) -> Callable[[Sequence[np.ndarray]], Drawn]:
    """From the three designs' columns, for any block of rows."""
    draw = draw_of(model, draws)
    partial = partial_correlation(model, draws, rng) if "phi" in model.prior else None

    def drawn(matrices: Sequence[np.ndarray]) -> Drawn:
        errors = draw_errors(draw, len(matrices[2]), rng, partial=partial)
        return draw_outcomes(draw, units_of(model.info, matrices), errors, rng)

    return drawn


def partial_correlation(model: Model, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """corr(e_0, e_1 | u). Without incomplete rows it follows its prior given Phi's diagonal, and is drawn on a grid."""
    p = draw_of(model, draws).p
    if "rho01" in draws:
        return (draws["rho01"] - p.rho.prod(axis=1)) / np.sqrt((1 - p.rho**2).prod(axis=1))
    df, scale = model.data.prior.phi
    precision_root = model.info.scale / (p.sigma * np.sqrt(1 - p.rho**2))
    c = (np.arange(_CELLS) + 0.5) * 2 / _CELLS - 1
    trace = (precision_root**2 @ np.diag(scale))[:, None] - 2 * scale[0, 1] * precision_root.prod(axis=1)[:, None] * c
    log_density = -(df + 3) / 2 * np.log1p(-(c**2)) - trace / (2 * (1 - c**2))
    return c[(log_density + rng.gumbel(size=log_density.shape)).argmax(axis=1)]


def replicate(model: Model, draws: Draws, rng: np.random.Generator) -> Draws:
    """New treatments and outcomes. One that would not be seen is NaN. An incomplete row is so again if treated."""
    info, draw = model.info, draw_of(model, draws)
    partial = partial_correlation(model, draws, rng) if "rho01" in draws else None
    y0, y1, treated = draw_outcomes(draw, units_of(info), draw_errors(draw, len(info.y), rng, partial=partial), rng)
    y = np.where(treated, y1, np.nan if info.form == "selected" else y0)
    if not info.complete.all():  # completion is as observed for the treated, and at their rate for the others
        law = model.prior.get("progress", {"a": 1.0, "b": 1.0})  # a bracket says nothing of where in it y lies
        rate = weighted_mean(info.complete, model.survey.weights * info.treated)
        finished = np.where(info.treated, info.complete, rng.random(y.shape) < rate)
        y = np.where(finished, y, y0 + rng.beta(law["a"], law["b"], y.shape) * (y - y0))
    return dict(zip(observed(model), (y, treated.astype(int)), strict=True))
