"""A point for each slice of a grid, from the singular vectors of its unfoldings."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.spectrum import leading
from torchsmooth._core.tiles import tiles
from torchsmooth._seriation.guesses import RANK
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.grid import Grid, batch_cells


def embed_slices(data: Grid, modes: Sequence[int], rank: int) -> dict[int, Tensor]:
    """A (d, rank) point per slice of each mode, on the CPU."""
    grams = {mode: _slice_gram(data, mode) for mode in modes}
    if len(data.shape) > 2:
        spaces: list[Tensor | None] = [None] * len(data.shape)
        for mode in modes:
            spaces[mode] = leading(grams[mode])[1][:, :RANK].to(data.device, data.dtype)
        # Projecting the other modes onto their leading vectors removes most of the noise.
        sets = [[*spaces[:mode], None, *spaces[mode + 1 :]] for mode in modes]
        for mode, product in zip(modes, data.products(Batch.weighted, sets), strict=True):
            rows = unfold(product, mode)
            if not data.complete:
                rows = rows / data.totals.counts[mode].clamp(min=1)[:, None].to(rows)
            grams[mode] = (rows @ rows.T).cpu().double()
    return {mode: _denoised_points(grams[mode], rank) for mode in modes}


def _slice_gram(data: Grid, mode: int) -> Tensor:
    size = data.shape[mode]
    gram = torch.zeros(size, size, dtype=data.dtype, device=data.device)
    for tile in tiles(data.shape, batch_cells(data.device), mode, size):
        rows = unfold(data.read(tile).weighted(), mode)
        gram.addmm_(rows, rows.T)
    shares = (data.totals.counts[mode].cpu().double() * (size / math.prod(data.shape))).clamp(
        min=1e-9
    )
    gram = gram.cpu().double() / torch.outer(shares, shares)
    gram.diagonal().mul_(shares)  # a cell always pairs with itself
    return gram


def _denoised_points(gram: Tensor, rank: int) -> Tensor:
    """Principal coordinates, shrunk by the first eigenvalue that is left out."""
    energies, vectors = leading(gram)
    floor = energies[rank] if len(energies) > rank else 0.0
    weights = (energies - floor) / energies.sqrt().clamp(min=1e-150)
    return (vectors * weights)[:, :rank]
