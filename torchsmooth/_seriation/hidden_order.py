"""Recover each mode's hidden ordering, by making neighbouring slices alike from end to end."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU
from torchsmooth._core.scores import invert
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.ties import Ties
from torchsmooth._seriation.embedding import embed_slices
from torchsmooth._seriation.graph_order import shorter_order
from torchsmooth._seriation.guesses import guessed_orders
from torchsmooth._seriation.tours import Paths, rising
from torchsmooth._sources.grid import Grid

_COORDINATES = 24  # per slice; a narrow band needs more than a smooth function does
# In a longer mode, the path is found from this many slices, and the rest are placed on it.
_LONGEST_PATH = 400
_FILL_CELLS = 12.0  # observed cells over which a missing one is averaged, once orders are known
# A table of amounts is ordered by its pattern, and not by its totals, if that pattern is this many
# times as strong as chance would make it, and its squared correlation reaches the second number.
_BEYOND_CHANCE, _LEAST_PATTERN = 1.3, 0.1
_ROUNDING = 1e-6  # of the range of a matrix that has no noise
_MANY_ZEROS = 0.2  # of the cells; fractions with so many are amounts too
# With this relative variance of their totals, a quarter of the columns do the work of all.
_UNEVEN = 3.0
_MOSTLY = 0.5  # With this share of zeros, logarithms show little but which cells are 0.


def hidden_orders(values: Tensor, ties: Ties, seed: int) -> list[Tensor]:
    """Return each mode's ordering, for a tensor in which NaN is missing."""
    is_matrix = bool(ties) and values.ndim == 2
    classes = ties.classes(values.ndim)
    if is_matrix:
        values = values.where(values == values, values.T)
        if (exact := _robinson_order(values.cpu().double())) is not None:
            return [rising(exact, _by_mean(values, 0)).to(values.device)] * 2
    seen = values == values
    known = values[seen]
    is_amounts = bool(known.min() >= 0) and bool(
        (known == known.round()).all() or (known == 0).float().mean() > _MANY_ZEROS
    )
    if is_matrix and len(values) > 3 and not is_amounts:
        seen.fill_diagonal_(False)  # an item's likeness to itself is often a placeholder
    mask = None if seen.all() or not seen.any() else seen.to(values.dtype)
    filled = values.where(seen, known.mean())
    orders = None
    for is_last in [True] if mask is None else [False, True]:
        points = _points(filled, None if is_last else mask, is_amounts)
        found = {}
        for group in classes:
            mode = group[0]
            joined = points[0] if is_matrix else torch.cat([points[a] for a in group], 1)
            starts = [_by_mean(filled, mode), *(orders or ())[mode : mode + 1]]
            found[mode] = _smoothest(joined, starts, seed, mode).to(values.device)
        orders = [found[owner] for owner in ties.owners(values.ndim)]
        if mask is not None and not is_last:
            filled = _filled(filled, mask, orders)
    assert orders is not None
    if is_matrix and is_amounts:
        shorter = shorter_order(values.nan_to_num(0.0), orders[0], seed)
        if shorter is not None:
            return [rising(shorter, _by_mean(filled, 0)).to(values.device)] * 2
    return orders


def _by_mean(values: Tensor, mode: int) -> Tensor:
    return unfold(values, mode).nanmean(1).cpu().argsort(stable=True)


def _points(values: Tensor, mask: Tensor | None, is_amounts: bool) -> list[Tensor]:
    """For each mode, a point per slice, on the CPU."""
    modes = range(values.ndim)
    plain = values.sqrt() if is_amounts else values
    plain = plain - plain.mean()
    plain = plain / (plain.abs().max() + torch.finfo(plain.dtype).tiny)
    points = embed_slices(Grid.of(plain, mask), modes, _COORDINATES)
    for mode in modes if is_amounts else ():
        rows = unfold(values, mode)
        own = _log_ratios(rows) if _is_skewed(rows) else _profiles(rows)
        points[mode] = points[mode] if own is None else own
    return [points[mode] for mode in modes]


def _is_skewed(rows: Tensor) -> bool:
    """Whether a few columns hold most of the counts, although the others are seldom 0."""
    totals = rows.sum(0)
    is_uneven = totals.var(correction=0) > _UNEVEN * totals.mean().square()
    return bool(is_uneven & ((rows == 0).float().mean() < _MOSTLY))


def _log_ratios(rows: Tensor) -> Tensor | None:
    """The rows by their centred log ratios (Aitchison, 1982), in which all columns count alike."""
    logs = rows.log1p()
    logs = logs - logs.mean(1, keepdim=True)
    energies, vectors = (x.cpu().double() for x in spectrum(logs - logs.mean(0)))
    if energies[0] <= _BEYOND_CHANCE * _by_chance(energies, rows):
        return None
    return (vectors * energies.sqrt())[:, :_COORDINATES]


def _by_chance(energies: Tensor, rows: Tensor) -> float:
    """The largest eigenvalue that noise with the same total energy would give."""
    return float(energies.sum()) / rows.numel() * sum(map(math.sqrt, rows.shape)) ** 2


def _profiles(rows: Tensor) -> Tensor | None:
    """The rows in correspondence analysis; None if they differ in little but their totals.

    An axis counts by how slowly a random walk between rows and columns mixes along it. In a nearly
    banded table the first then leads, as it must: only it tells far rows from very far ones.
    """
    rows = rows / (rows.sum() + torch.finfo(rows.dtype).tiny)
    masses = rows.sum(1, keepdim=True)
    expected = masses * rows.sum(0)
    departures = ((rows - expected) / expected.sqrt()).nan_to_num(0.0)
    energies, vectors = (x.cpu().double() for x in spectrum(departures))
    chance = _by_chance(energies, rows)
    # No eigenvalue exceeds 1, which a very sparse table nears by chance alone.
    if energies[0] < max(min(_BEYOND_CHANCE * chance, (1 + chance) / 2), _LEAST_PATTERN):
        return None
    points = vectors * (energies.sqrt() / (1 - energies).clamp(min=1e-3).square())
    return (points / masses.cpu().sqrt()).nan_to_num(0.0, 0.0, 0.0)[:, :_COORDINATES] * (
        masses.cpu() > 0
    )


def _smoothest(points: Tensor, starts: Sequence[Tensor], seed: int, mode: int) -> Tensor:
    """Return the smoothest path through the points, in the direction of the first start."""
    if len(points) < 4 or not (points - points[0]).any():
        return rising(points[:, 0].argsort(stable=True), starts[0])
    generator = seeded_generator(seed, "seriate", mode)
    drawn = torch.randperm(len(points), generator=generator, device=CPU)
    members = drawn[:_LONGEST_PATH].sort().values
    guesses = [invert(start.cpu())[members].argsort() for start in starts]
    paths = Paths(points[members])
    order = paths.best([*guesses, *guessed_orders(points[members])], generator)
    return rising(paths.places(order, points, members).argsort(stable=True), starts[0])


def _robinson_order(matrix: Tensor) -> Tensor | None:
    """Return an ordering in which the entries are monotone away from the diagonal, or None.

    Similarities then never rise, or distances never fall. If there is one, the Fiedler vector finds
    it (Atkins, Boman and Hendrickson, 1998).
    """
    matrix = matrix.clone().fill_diagonal_(float(matrix[0, -1]))
    if matrix.isnan().any() or len(matrix) < 3:
        return None
    for likeness in (matrix - matrix.min(), matrix.max() - matrix):
        likeness = likeness / (likeness.max() + 1e-300)
        # The added constant moves the Laplacian's own constant vector out of the way.
        fiedler = torch.linalg.eigh(likeness.sum(1).diag() - likeness + 2).eigenvectors[:, 0]
        order = fiedler.argsort(stable=True)
        rises = likeness[order][:, order].diff()
        if rises.triu(1).max() <= _ROUNDING and rises.tril(-2).min() >= -_ROUNDING:
            return order
    return None


def _filled(values: Tensor, mask: Tensor, orders: Sequence[Tensor]) -> Tensor:
    """Each missing cell becomes a weighted mean of the cells near it in these orders."""
    reach = max(1.0, (_FILL_CELLS / float(mask.mean())) ** (1 / values.ndim) / 4)
    places = (invert(order).to(values.dtype) for order in orders)
    kernels = [(-(at[:, None] - at).abs() / reach).clamp(min=-20).exp() for at in places]
    near = multiply(values * mask, kernels) / multiply(mask, kernels).clamp(min=1e-30)
    return values.where(mask > 0, near)
