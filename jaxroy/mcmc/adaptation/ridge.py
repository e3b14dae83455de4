"""A first proposal: Laplace approximations along the directions in which the posterior is not normal.

Gaussian windows on a lattice in those directions sum to a constant, so they cut the posterior into pieces that add up
to it. Each piece is nearly normal. The lattice is flooded outwards from the modes until the pieces carry no mass, which
follows curved ridges and the valleys between modes.
"""

import numpy as np

from jaxroy.mcmc.adaptation.modes import MANY, positive_inverse
from jaxroy.mcmc.adaptation.variational import recentred
from jaxroy.mcmc.mixture import Mixture, capacity, mixture
from jaxroy.mcmc.problem import Mode, Problem

WINDOW = 0.55  # a window's SD, in lattice steps
DEPTH = 7.0  # the flood stops this many log units below the heaviest piece
BENDING = 0.25  # an SD, in units of the spacing, above which a direction gets a lattice
WIDENINGS = (1.0, 1.6, 2.6)  # of that lattice, tried in turn until the pieces find room

Piece = tuple[float, np.ndarray, np.ndarray]  # log mass, mean, covariance


def laplace_mixture(problem: Problem, modes: tuple[Mode, ...]) -> Mixture:
    """The pieces along the problem's ridge; or one normal a mode, where the posterior is too narrow to bend."""
    room = capacity(len(modes[0].position))
    pieces = [(np.log(mode.weight), mode.position, mode.covariance) for mode in modes]
    serious = [mode for mode in modes if mode.weight > np.exp(-DEPTH) * modes[0].weight]
    if problem.ridge is not None and len(problem.ridge) and (len(modes[0].position) <= MANY or len(serious) > 1):
        sd = np.max([np.sqrt(np.diag(problem.ridge @ mode.covariance @ problem.ridge.T)) for mode in serious], axis=0)
        bends = sd > BENDING * problem.spacing
        spacing = np.maximum(problem.spacing, problem.finest * sd)[bends]
        for widening in WIDENINGS if bends.any() else ():
            flooded = _flood(problem, serious, problem.ridge[bends] / (widening * spacing[:, None]), room)
            if flooded:
                return _mixture_of(flooded, room)
    if len(modes[0].position) > MANY:
        pieces[: len(serious)] = [(np.log(mode.weight), *recentred(problem, mode)) for mode in serious]
    return _mixture_of(pieces, room)


def margin(size: int) -> float:
    """A factor on the covariances: a proposal that is too narrow loses more than one as much too wide."""
    return 1 + 0.25 / size**0.5


def _mixture_of(pieces: list[Piece], room: int) -> Mixture:
    masses, means, covariances = zip(*sorted(pieces, key=lambda piece: -piece[0])[:room], strict=True)
    return mixture(np.array(masses), np.stack(means), margin(len(means[0])) * np.stack(covariances))


def _flood(problem: Problem, modes: list[Mode], lattice: np.ndarray, room: int) -> list[Piece]:
    """The pieces at the integer values of `lattice @ (position - best mode)`, or none if they exceed `room`."""
    origin = lattice @ modes[0].position
    stiffness = lattice.T @ lattice / WINDOW**2
    pull = lattice.T / WINDOW**2
    moves = np.vstack([np.eye(len(lattice), dtype=int), -np.eye(len(lattice), dtype=int)])
    wave: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}  # node -> guessed mean and covariance
    for mode in reversed(modes):
        node = np.rint(lattice @ mode.position - origin).astype(int)
        covariance = np.linalg.inv(np.linalg.inv(mode.covariance) + stiffness)
        wave[tuple(node)] = mode.position + covariance @ pull @ (origin + node - lattice @ mode.position), covariance
    seen, pieces, top = set(wave), [], -np.inf
    while wave:
        nodes = np.array(list(wave))
        guesses, covariances = (np.stack(part) for part in zip(*wave.values(), strict=True))
        found = _settle(problem, lattice, origin + nodes, guesses, covariances, top - DEPTH)
        top = max([top, *(piece[0] for piece in found.values())])
        wave = {}
        for index, (mass, mean, covariance) in sorted(found.items(), key=lambda item: -item[1][0]):
            pieces.append((mass, mean, covariance))
            for move in moves:
                if (neighbour := tuple(nodes[index] + move)) not in seen:
                    seen.add(neighbour)
                    wave[neighbour] = mean + covariance @ pull @ move, covariance
        if len(pieces) > 1.25 * room:
            return []
    return pieces


def _settle(
    problem: Problem,
    lattice: np.ndarray,
    centres: np.ndarray,
    points: np.ndarray,
    covariances: np.ndarray,
    least: float,
) -> dict[int, Piece]:
    """Laplace approximations of the windowed posteriors whose log mass exceeds `least`, by their place in `centres`."""

    def windowed(
        at: np.ndarray, values: np.ndarray, gradients: np.ndarray, which: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        gaps = (at @ lattice.T - centres[which]) / WINDOW
        return values - (gaps**2).sum(axis=1) / 2, gradients - gaps @ lattice / WINDOW

    def newton(gradients: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.einsum("kij,kj->ki", covariances, gradients)
        return steps, np.einsum("ki,ki->k", steps, gradients) / 2

    # Steps with the neighbour's curvature are cheap. Only the pieces that may matter get a Hessian of their own.
    values, gradients = windowed(points, *problem.gradients(points), np.arange(len(points)))
    reach = np.ones(len(points))
    for _ in range(8):
        steps, gains = newton(gradients, covariances)
        hopeful = values + 2 * gains + np.linalg.slogdet(covariances)[1] / 2 > least - 1
        if not len(active := np.flatnonzero(hopeful & (gains > 0.3))):
            break
        trials = points[active] + reach[active, None] * steps[active]
        heights, slopes = windowed(trials, *problem.gradients(trials), active)
        better = heights > values[active]
        moved = active[better]
        points[moved], values[moved], gradients[moved] = trials[better], heights[better], slopes[better]
        reach[active[~better]] /= 3
    kept = np.flatnonzero(values + np.minimum(gains, 1.0) + np.linalg.slogdet(covariances)[1] / 2 > least)
    if not len(kept):
        return {}
    values, gradients, curvatures = problem.curvatures(points[kept])
    values, gradients = windowed(points[kept], values, gradients, kept)
    covariances = positive_inverse(curvatures + lattice.T @ lattice / WINDOW**2)
    steps, gains = newton(gradients, covariances)
    masses = values + np.minimum(gains, 1.0) + np.linalg.slogdet(covariances)[1] / 2
    means = points[kept] + steps / np.sqrt(np.maximum(gains, 1.0))[:, None]
    return {int(k): (masses[i], means[i], covariances[i]) for i, k in enumerate(kept)}
