"""Group each mode's slices, for the block-model baselines."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.ties import Ties
from torchsmooth._paper.borda import slice_means
from torchsmooth._sources.grid import Grid

_RESTARTS = 100  # slices on a curve give k-means many local optima
_RESTART_VALUES = 1 << 24  # bounds the memory of the batch of restarts
_LLOYD_ROUNDS = 20  # a cap; the rounds end as soon as no index moves


def cluster(data: Grid, counts: Sequence[int], method: str, ties: Ties, seed: int) -> list[Tensor]:
    """The cluster of each index of each mode, numbered by rising mean."""
    rows = _points(data, counts, project=method == "hsc")
    found = {}
    for tied in ties.classes(len(rows)):
        generator = seeded_generator(seed) if len(tied) > 1 else seeded_generator(seed, tied[0])
        points = torch.cat([rows[mode] for mode in tied], 1)
        found[tied[0]] = _kmeans(points, counts[tied[0]], generator)
    groups = [found[owner] for owner in ties.owners(len(rows))]
    if method != "kmeans":
        groups = _reassigned(data, groups, counts, ties, bernoulli=method == "bal")
    scores = slice_means(data.totals, ties)
    return [_renumbered(g, s.to(data.dtype)) for g, s in zip(groups, scores, strict=True)]


def _points(data: Grid, counts: Sequence[int], project: bool) -> list[Tensor]:
    """One point per slice: the slice itself, or its high-order spectral projection."""
    ndim = len(data.shape)
    bases: list[Tensor | None] = [None] * ndim
    if project:
        bases = [spectrum(unfold(data.values, a))[1][:, :n] for a, n in enumerate(counts)]
    points = []
    for mode in range(ndim):
        rows = unfold(multiply(data.values, [*bases[:mode], None, *bases[mode + 1 :]]), mode)
        energies, vectors = spectrum(rows / data.totals.counts[mode].clamp(min=1)[:, None].to(rows))
        points.append((vectors * energies.sqrt())[:, : counts[mode] if project else None])
    return points


def _kmeans(given: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The best of many k-means++ runs, taken as one batch: slices on a curve have many optima."""
    points = given.cpu().double()
    points = points - points.mean(0)
    points = points / points.abs().max().clamp(min=1e-300)
    runs = max(4, min(_RESTARTS, _RESTART_VALUES // (count * points.numel())))

    def distances(centres: Tensor) -> Tensor:
        return torch.cdist(points.expand(runs, -1, -1), centres).square().round(decimals=9)

    nearest = points.new_full((runs, len(points)), 1e9)
    centres = points.new_zeros(runs, 0, points.shape[1])
    for _ in range(count):
        new = points[torch.multinomial(nearest + 1e-12, 1, generator=generator)]
        nearest = nearest.minimum(distances(new)[..., 0])
        centres = torch.cat([centres, new], 1)
    for _ in range(_LLOYD_ROUNDS):
        nearest, groups = distances(centres).min(2)
        members = _one_hot(groups, count, points.dtype).mT
        sizes = members.sum(2, keepdim=True)
        old = centres
        centres = torch.where(sizes > 0, members @ points / sizes, old)
        if torch.equal(centres, old):
            break
    return groups[nearest.sum(1).round(decimals=6).argmin()].to(given.device)


def _reassigned(
    data: Grid, groups: list[Tensor], counts: Sequence[int], ties: Ties, bernoulli: bool
) -> list[Tensor]:
    """Move each index to the cluster whose block means fit its slice best, until none moves."""
    for _ in range(_LLOYD_ROUNDS):
        before = groups
        for tied in ties.classes(len(groups)):
            costs = torch.stack([_costs(data, groups, counts, mode, bernoulli) for mode in tied])
            best = costs.sum(0).argmin(1)
            groups = [best if mode in tied else old for mode, old in enumerate(groups)]
        if all(map(torch.equal, groups, before)):
            break
    return groups


def _costs(
    data: Grid, groups: Sequence[Tensor], counts: Sequence[int], mode: int, bernoulli: bool
) -> Tensor:
    members = [_one_hot(g, n, data.dtype) for g, n in zip(groups, counts, strict=True)]
    others = [None if other == mode else matrix for other, matrix in enumerate(members)]
    sums, cells = (unfold(multiply(x, others), mode) for x in (data.values, data.cell_weights))
    means = members[mode].T @ sums / (members[mode].T @ cells).clamp(min=1)
    if not bernoulli:
        return cells @ means.square().T - 2 * sums @ means.T
    ones = sums * data.unit.scale + cells * data.unit.centre
    chances = (means * data.unit.scale + data.unit.centre).clamp(1e-4, 1 - 1e-4)
    return -ones @ chances.log().T - (cells - ones) @ (-chances).log1p().T


def _renumbered(groups: Tensor, scores: Tensor) -> Tensor:
    used, groups = groups.unique(return_inverse=True)
    members = _one_hot(groups, len(used), scores.dtype)
    return (scores @ members / members.sum(0)).argsort(stable=True).argsort()[groups]


def _one_hot(groups: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    return (groups[..., None] == torch.arange(count, device=groups.device)).to(dtype)
