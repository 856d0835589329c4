"""The compact forms that an estimate is a sum of."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.contraction import expand, multiply, multiply_into
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.khatri_rao import balanced_cut, column_chunks, khatri_rao, row_sums
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scattered import runs
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import Tile, slices, tile_cells

_GATHER_COST = 8  # gathering a number takes about as long as this many multiplications


@dataclass(frozen=True)
class Tucker:
    """A small core times one (d, columns) factor per mode."""

    core: Tensor
    factors: tuple[Factor, ...]

    def to_tensor(self) -> Tensor:
        return expand(self.core, self.factors)

    def restricted(self, tile: Tile) -> "Tucker":
        return Tucker(self.core, tuple(f[rows] for f, rows in zip(self.factors, tile, strict=True)))

    def scaled(self, weight: float) -> "Tucker":
        return Tucker(self.core * weight, self.factors)

    def permuted(self, modes: Sequence[int]) -> "Tucker":
        return Tucker(self.core.permute(*modes), tuple(self.factors[mode] for mode in modes))

    def predict(self, indices: Tensor) -> Tensor:
        """Return the values at (n, modes) indices."""
        touched = math.prod(
            factor.values.shape[1] if isinstance(factor, BlockFactor) else factor.shape[1]
            for factor in self.factors
        )
        zeros = sum(math.prod(f.shape) for f in self.factors if isinstance(f, BlockFactor))
        dense_work = self.core.numel() / len(self.core) + zeros / max(len(indices), 1)
        has_dense_factor = any(isinstance(factor, Tensor) for factor in self.factors)
        if has_dense_factor and dense_work <= _GATHER_COST * touched:
            return self._predict_dense(indices)
        chunks = indices.split(max(1, tile_cells(indices.device) // touched))
        return torch.cat([*in_parallel(self._predict, chunks, indices.device)])

    def _predict_dense(self, indices: Tensor) -> Tensor:
        """Contract the first mode once per index, as only that step reads the whole core."""
        first, *others = (dense(factor) for factor in self.factors)
        table = self.core.reshape(len(self.core), -1)
        second = others.pop(0)
        members, is_real, owners = runs(indices[:, 0], len(first))

        def of_runs(chosen: slice) -> Tensor:
            cells = indices[members[chosen]]
            distinct, copies = owners[chosen].unique_consecutive(return_inverse=True)
            cores = (first[distinct] @ table)[copies].unflatten(1, (second.shape[1], -1))
            values = (second[cells[..., 1]] @ cores).flatten(0, 1)
            rows = zip(others, cells.flatten(0, 1)[:, 2:].unbind(1), strict=True)
            return _contracted(values, [factor[index] for factor, index in rows])

        run_size = table.shape[1] * math.ceil(members.shape[1] / second.shape[1])
        chunks = slices(len(owners), tile_cells(indices.device) // run_size)
        values = torch.cat([*in_parallel(of_runs, chunks, indices.device)])
        places = members.where(is_real, len(indices)).flatten()  # Padding goes to a spare place.
        return values.new_empty(len(indices) + 1).index_put_((places,), values)[:-1]

    def _predict(self, indices: Tensor) -> Tensor:
        # A cell touches one block of the core: its corner plus a fixed pattern of offsets.
        corner = torch.zeros_like(indices[:, :1])
        pattern = indices.new_zeros(1)
        rows = []
        for factor, index in zip(self.factors, indices.unbind(1), strict=True):
            selected = factor[index]
            corner = corner * factor.shape[1]
            if isinstance(selected, BlockFactor):
                corner = corner + selected.groups[:, None] * selected.values.shape[1]
                selected = selected.values
            steps = torch.arange(selected.shape[1], device=indices.device)
            pattern = (pattern[:, None] * factor.shape[1] + steps).flatten()
            rows.append(selected)
        return _contracted(self.core.flatten()[corner + pattern], rows)


def _contracted(cores: Tensor, rows: Sequence[Tensor]) -> Tensor:
    """Contract each cell's flattened core with its row of every factor."""
    for row in rows:
        cores = (row[:, None] @ cores.unflatten(1, (row.shape[1], -1)))[:, 0]
    return cores[:, 0]


@dataclass(frozen=True)
class CP:
    """A sum of outer products, one per column of the (d, rank) factors."""

    factors: tuple[Tensor, ...]

    @classmethod
    def constant(cls, value: float, shape: Sequence[int], like: Tensor) -> "CP":
        return cls(tuple(like.new_ones(size, 1) for size in shape)).scaled(value)

    def to_tensor(self) -> Tensor:
        shape = [len(factor) for factor in self.factors]
        cut = balanced_cut(shape)
        out = allocate(shape, self.factors[0])
        table = out.view(math.prod(shape[:cut]), -1)
        for run in column_chunks(shape, self.factors[0].shape[1], out.device):
            columns = [factor[:, run] for factor in self.factors]
            left = khatri_rao(columns[:cut])
            multiply_into(table, left, khatri_rao(columns[cut:]).T, adds=run.start > 0)
        return out

    def restricted(self, tile: Tile) -> "CP":
        return CP(tuple(factor[rows] for factor, rows in zip(self.factors, tile, strict=True)))

    def scaled(self, weight: float) -> "CP":
        return CP((self.factors[0] * weight, *self.factors[1:]))

    def permuted(self, modes: Sequence[int]) -> "CP":
        return CP(tuple(self.factors[mode] for mode in modes))

    def predict(self, indices: Tensor) -> Tensor:
        """Return the values at (n, modes) indices."""
        chunks = indices.split(max(1, tile_cells(indices.device) // self.factors[0].shape[1]))
        return torch.cat([*in_parallel(self._predict, chunks, indices.device)])

    def _predict(self, indices: Tensor) -> Tensor:
        rows = [f[index] for f, index in zip(self.factors, indices.unbind(1), strict=True)]
        return functools.reduce(Tensor.mul_, rows).sum(1)


Term = Tucker | CP


def table_term(table: Tensor, modes: Sequence[int] | None, shape: Sequence[int]) -> Tucker:
    """Return a term that looks cells up in a table indexed by `modes`, or by all modes if None."""
    sizes = [size if modes is None or mode in modes else 1 for mode, size in enumerate(shape)]
    factors = (
        BlockFactor(torch.arange(size, device=table.device) % kept, table.new_ones(size, 1), kept)
        for size, kept in zip(shape, sizes, strict=True)
    )
    return Tucker(table.reshape(sizes), tuple(factors))


def identity_factor(size: int, like: Tensor) -> BlockFactor:
    return BlockFactor(torch.arange(size, device=like.device), like.new_ones(size, 1), size)


def constant_like(value: float, term: Term) -> CP:
    return CP.constant(value, [f.shape[0] for f in term.factors], dense(term.factors[0][:1]))


def with_rows(term: Term, mode: int, change: Callable[[Tensor], Tensor]) -> Term:
    """Apply `change` to the stored values of one factor. It must map zeros to zeros."""
    factors: list[Any] = list(term.factors)
    old = factors[mode]
    factors[mode] = (
        replace(old, values=change(old.values)) if isinstance(old, BlockFactor) else change(old)
    )
    return replace(term, factors=tuple(factors))


def slices_of(term: Term, mode: int, chosen: Tensor | slice) -> Term:
    factors: list[Any] = list(term.factors)
    factors[mode] = factors[mode][chosen]
    return replace(term, factors=tuple(factors))


def scaled_rows(term: Term, mode: int, scales: Tensor) -> Term:
    """Multiply each slice of a mode by its own number."""
    return with_rows(term, mode, lambda rows: rows * scales[:, None])


def converted(term: Term, dtype: torch.dtype) -> Term:
    for mode in range(len(term.factors)):
        term = with_rows(term, mode, lambda rows: rows.to(dtype))
    return replace(term, core=term.core.to(dtype)) if isinstance(term, Tucker) else term


def total(terms: Sequence[Term], tile: Tile | None = None) -> Tensor:
    """Return the sum of the terms, over all cells or over one tile."""
    first, *others = (term if tile is None else term.restricted(tile) for term in terms)
    result = first.to_tensor()
    for term in others:  # `reduce` would hold on to the last part while the next is made
        result += term.to_tensor()
    return result


def predict(terms: Sequence[Term], indices: Tensor) -> Tensor:
    """Return the sum of the terms at (n, modes) indices."""
    return functools.reduce(Tensor.add_, (term.predict(indices) for term in terms))


def inner_product(first: Term, second: Term) -> float:
    """Return the sum over all cells of the two terms' product, from their factors alone."""
    if isinstance(first, CP) and isinstance(second, Tucker):
        first, second = second, first
    wide = widest_float(dense(first.factors[0][:1]).device)
    pairs = zip(first.factors, second.factors, strict=True)
    grams = [dense(a).to(wide).T @ dense(b).to(wide) for a, b in pairs]
    if isinstance(first, CP):
        return float(torch.stack(grams).prod(0).sum())
    if isinstance(second, CP):
        return float((next(row_sums(first.core.to(wide), grams)) * grams[0]).sum())
    return float((multiply(first.core.to(wide), grams) * second.core).sum())


def merged(terms: Sequence[Term]) -> list[Term]:
    """Return terms with the same sum, in which all CP terms are concatenated into one."""
    factors = [term.factors for term in terms if isinstance(term, CP)]
    joined = [CP(tuple(torch.cat(parts, 1) for parts in zip(*factors, strict=True)))]
    return [*(term for term in terms if isinstance(term, Tucker)), *(joined if factors else ())]


def symmetrised(terms: Sequence[Term], ties: Ties, centre: float = 0.0) -> list[Term]:
    """Return terms that sum to the mean over a cell's images.

    A skew image counts as mirrored about the `centre`. Ties with too many images are left alone.
    """
    ties = ties.enumerable
    images = ties.images(len(terms[0].factors))
    shares = [(modes, ties.sign(modes) / len(images)) for modes in images]
    found = [term.scaled(share).permuted(modes) for term in terms for modes, share in shares]
    return [*found, constant_like(centre, terms[0])] if ties.skew else found
