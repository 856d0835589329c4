"""The block-wise polynomials B(k, l) (Lee and Wang, section 3).

    theta(w) = a polynomial of total degree l in w, for w in each of the k^m blocks

Its terms are products of one orthonormal polynomial per mode.
"""

import functools
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, ModeBasis, Sizes, mode_bases, widths
from torchsmooth._core.caching import cached_property
from torchsmooth._core.contraction import multiply
from torchsmooth._core.runtime import CPU, widest_float

_KEPT_BYTES = 1 << 22  # a larger space takes far longer to use than to build again


class BlockSpace:
    """The paper's class B(k, l), and the conversion between its two layouts.

    A *core* has one axis of size `blocks * width` per mode, and is what contractions work on.
    *Coefficients* have the shape (blocks, terms), and are what the solve works on. Term 0 is the
    constant. Both may have leading batch axes.
    """

    def __init__(
        self,
        sizes: Sizes,
        degree: int,
        dtype: torch.dtype,
        device: torch.device,
        known: dict[tuple[tuple[int, ...], int], ModeBasis] | None = None,
    ) -> None:
        """`known` is a cache of bases, which this space reads and adds its own to."""
        self.sizes = sizes
        self.degree = degree
        known = {} if known is None else known
        distinct = dict.fromkeys(sizes)
        if new := [n for n in distinct if not any(m == n and d >= degree for m, d in known)]:
            keys = ((lengths, degree) for lengths in new)
            known.update(zip(keys, mode_bases(new, degree, dtype, device), strict=True))
        for lengths in distinct:
            if (lengths, degree) not in known:
                higher = known[max(key for key in known if key[0] == lengths)]
                known[lengths, degree] = higher.truncated(*widths(lengths, degree))
        self.modes = [known[lengths, degree] for lengths in sizes]
        self.core_shape = tuple(mode.fitted.shape[1] for mode in self.modes)

        # Terms grow a mode at a time, and those over the total degree are dropped at once.
        terms: list[tuple[int, ...]] = [()]  # each has a power for every mode
        lists = []
        fitted_widths = [mode.products.shape[1] for mode in self.modes]
        for width in fitted_widths:
            terms = [(*term, power) for term in terms for power in range(width)]
            lists.append([n for n, term in enumerate(terms) if sum(term) <= degree])
            terms = [terms[n] for n in lists[-1]]
        self.term_degrees = [sum(term) for term in terms]
        strides = [math.prod(self.core_shape[mode + 1 :]) for mode in range(len(sizes))]
        lists.append([sum(map(operator.mul, term, strides)) for term in terms])
        lists.append([power for term in terms for power in term])
        lists.append(self.term_degrees)
        numbers = torch.tensor([n for each in lists for n in each], device=CPU).to(device)
        *self._kept, offsets, powers, self.degrees = numbers.split([len(each) for each in lists])

        # A coefficient's place in the core is its block's corner plus its term's offset.
        places = torch.arange(math.prod(self.core_shape), device=device).view(self.core_shape)
        corners = places[tuple(slice(None, None, width) for width in fitted_widths)]
        self._slots = (corners[..., None] + offsets).flatten(0, -2)
        sides = torch.meshgrid([mode.lengths for mode in self.modes], indexing="ij")
        extents = torch.stack(sides, -1).view(-1, 1, len(sizes))
        # This (blocks, terms) mask is False where a block is too short for a term's degree.
        self.active = (powers.view(len(terms), -1) < extents).all(-1)
        # This holds the number of cells in each block.
        self.volumes = extents[:, 0].prod(-1, dtype=widest_float(device))

    @cached_property
    def by_degree(self) -> Tensor:
        """The indices of the terms, by ascending degree."""
        return self.degrees.argsort(stable=True)

    @cached_property
    def dense_bases(self) -> tuple[list[Tensor], list[Tensor]]:
        """Each mode's fitted and doubled polynomials as dense matrices, with sorted rows."""
        return [m.dense_fitted for m in self.modes], [m.dense_doubled for m in self.modes]

    @cached_property
    def core_norms(self) -> Tensor:
        """The Euclidean norm of each term over its block, in the shape of a core."""
        norms = self.volumes.sqrt()[:, None].expand(self.active.shape)
        return self.to_core(norms.to(self.modes[0].fitted.values.dtype))

    def squared(self, core: Tensor) -> Tensor:
        """Return the core of a function's square, in the doubled polynomials."""
        at_nodes, interpolations = zip(*self.nodes, strict=True)
        return multiply(multiply(core, at_nodes).square(), interpolations)

    @cached_property
    def nodes(self) -> list[tuple[Tensor, Tensor]]:
        """Each mode's `ModeBasis.at_nodes`."""
        return [mode.at_nodes(sizes) for mode, sizes in zip(self.modes, self.sizes, strict=True)]

    def fitted(self, positions: Sequence[Tensor]) -> list[BlockFactor]:
        """Return the factors for a tensor whose index i of mode a is at `positions[a][i]`."""
        return [mode.fitted[rows] for mode, rows in zip(self.modes, positions, strict=True)]

    def doubled(self, positions: Sequence[Tensor]) -> list[BlockFactor]:
        return [mode.doubled[rows] for mode, rows in zip(self.modes, positions, strict=True)]

    def moments(self, core: Tensor) -> Tensor:
        """Return block means of value times term, given the contraction with fitted factors."""
        return core.flatten(-len(self.modes))[..., self._slots] / self.volumes[:, None]

    def to_core(self, coefficients: Tensor) -> Tensor:
        batch = coefficients.shape[:-2]
        zeros = coefficients.new_zeros(*batch, math.prod(self.core_shape))
        core = zeros.index_copy(-1, self._slots.flatten(), coefficients.flatten(-2))
        return core.view(*batch, *self.core_shape)

    def gram(self, core: Tensor) -> Tensor:
        """Return (blocks, terms, terms) Gram matrices.

        `core` is the contraction of the mask with the doubled factors.
        """
        batch = core.shape[: core.ndim - len(self.modes)]
        rest = math.prod(core.shape[len(batch) :])
        gram = core.to(self.volumes.dtype).reshape(-1, 1, 1, rest)
        for mode, kept in zip(self.modes, self._kept, strict=True):
            blocks, width, _, doubled_width = mode.products.shape
            rest //= blocks * doubled_width
            size = gram.shape[1] * width
            gram = gram.unflatten(-1, (blocks, doubled_width, rest))
            gram = torch.einsum("nabkwr,kijw->nkaibjr", gram, mode.products)
            gram = gram.reshape(-1, size, size, rest)[:, kept[:, None], kept]
        terms = len(self.term_degrees)
        return gram.view(*batch, len(self.volumes), terms, terms) / self.volumes[:, None, None]


class Spaces:
    """Builds each space, and each mode's polynomials, once for a whole search."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype = dtype
        self._device = device
        self._spaces: dict[tuple[Sizes, int], BlockSpace] = {}
        self._bases: dict[tuple[tuple[int, ...], int], ModeBasis] = {}

    def __call__(self, sizes: Sizes, degree: int) -> BlockSpace:
        if (sizes, degree) in self._spaces:
            return self._spaces[sizes, degree]
        is_small = solve_bytes(sizes, degree, complete=True) <= _KEPT_BYTES
        known = self._bases if is_small else None
        space = BlockSpace(sizes, degree, self._dtype, self._device, known)
        if is_small:
            self._spaces[sizes, degree] = space
        return space


@functools.lru_cache(maxsize=16)
def cached_space(sizes: Sizes, degree: int, dtype: torch.dtype, device: torch.device) -> BlockSpace:
    with torch.inference_mode(False):  # autograd could not use inference tensors later
        space = BlockSpace(sizes, degree, dtype, device)
    return space


def factor_bytes(sizes: Sizes, degree: int) -> int:
    """Return the memory that the factors take as dense matrices, as soft permutations need."""
    return 16 * sum(sum(n) * len(n) * sum(widths(n, degree)) for n in sizes)


def solve_bytes(sizes: Sizes, degree: int, complete: bool) -> int:
    """Return an upper estimate of the memory that a fit needs, without building anything."""
    blocks = math.prod(len(lengths) for lengths in sizes)
    fitted, doubled = zip(*(widths(lengths, degree) for lengths in sizes), strict=True)
    tables = sum(sum(n) * w * w for n, w in zip(sizes, fitted, strict=True))
    if complete:
        return 8 * (4 * blocks * math.prod(fitted) + tables)
    by_degree = [1]
    largest = math.prod(doubled)
    for mode, width in enumerate(fitted):
        largest = max(largest, (sum(by_degree) * width) ** 2 * math.prod(doubled[mode + 1 :]))
        top = min(len(by_degree) + width - 1, degree + 1)
        by_degree = [sum(by_degree[max(0, n - width + 1) : n + 1]) for n in range(top)]
    return 8 * (blocks * max(3 * largest, 6 * sum(by_degree) ** 2) + tables)
