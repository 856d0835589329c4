"""Layers that sort each sample and fit block-wise polynomials to it."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchsmooth._core.assignment import assign
from torchsmooth._core.runtime import CPU, one_thread_if_eager, plain_arithmetic, without_autocast
from torchsmooth._core.scores import invert
from torchsmooth._inputs import settings
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tensors import as_mask
from torchsmooth._inputs.ties import Symmetric, check_symmetric, check_tied_modes
from torchsmooth._paper.batched import SampleBatch, check_batch
from torchsmooth._paper.borda import (
    borda_orders,
    own_indices,
    placing_scores,
    slice_means,
    sorted_positions,
    sorting_scores,
    spread_plan,
    standardised,
)
from torchsmooth._paper.objective import tied_modes
from torchsmooth._paper.tuning.layers import best_setting
from torchsmooth._sinkhorn import sinkhorn
from torchsmooth.nn._base import FullPrecisionModule, check_version, masked
from torchsmooth.nn._parts import in_parts

_STATE_VERSION = 2  # in version 1 the positions were integers
_LONGEST_SOFT_MODE = 4096  # a soft permutation takes quadratic memory and cubic time


class _BlockLayer(FullPrecisionModule):
    _OPTIONS: ClassVar[tuple[str, ...]] = ("symmetric", "ordered")  # printed where they are set
    temperature: Any

    def __init__(
        self, blocks: Sequence[Any], degree: int, symmetric: Symmetric, ordered: settings.Modes
    ) -> None:
        super().__init__()
        if not settings.is_sequence(blocks) or len(blocks) < 2:
            raise ValueError(
                f"blocks must have one entry per mode, like (4, 4, 4), not {blocks!r}; "
                "its length tells the modes from the batch axes"
            )
        self.blocks = tuple(
            tuple(settings.check_integer(size, "a block size in blocks", 1) for size in entry)
            if settings.is_sequence(entry)
            else settings.check_integer(entry, "blocks", 1)
            for entry in blocks
        )
        self.degree = settings.check_integer(degree, "degree")
        self._ties = check_symmetric(symmetric, [1] * len(blocks))
        self.ordered = settings.check_ordered(ordered, Labels.plain(len(blocks)), self._ties)

    @property
    def symmetric(self) -> Symmetric:
        """True if all modes are tied and False if none is, or else the tied modes."""
        groups = self._ties.groups
        if not groups or self._ties.is_whole(len(self.blocks)):
            return bool(groups)
        return groups[0] if len(groups) == 1 else groups

    @symmetric.setter
    def symmetric(self, symmetric: Symmetric) -> None:
        self._ties = check_symmetric(symmetric, [1] * len(self.blocks))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "symmetric" in vars(self):  # pickled when it was a flag
            self.symmetric = vars(self).pop("symmetric")

    def _check_temperature(self) -> None:
        if self.temperature is not None and not self.temperature > 0:
            raise ValueError(f"temperature must be above 0, not {self.temperature}")

    def _batch(self, y: Tensor, mask: Tensor | None) -> SampleBatch:
        self._check_temperature()
        ndim = len(self.blocks)
        check_batch(y, mask, ndim)
        check_tied_modes(self._ties, [int(size) for size in y.shape[-ndim:]])
        if self._is_mirrored:
            y, mask = self._ties.completed(masked(y, mask), ndim), None
        return SampleBatch(y, mask, self.blocks, self.degree)

    @property
    def _is_mirrored(self) -> bool:
        """With all modes tied, they only share an ordering, as in the paper."""
        # PyTorch 2.6 cannot compile the truth of a dataclass.
        return len(self._ties.groups) > 0 and not self._ties.is_whole(len(self.blocks))

    def _fitted(self, batch: SampleBatch, placements: Sequence[Tensor]) -> Tensor:
        fitted = batch.fit(placements)
        return self._ties.averaged(fitted, len(self.blocks)) if self._is_mirrored else fitted

    def extra_repr(self) -> str:
        given = [f"{name}={getattr(self, name)}" for name in self._OPTIONS if getattr(self, name)]
        always = f"blocks={self.blocks}, degree={self.degree}, temperature={self.temperature}"
        return ", ".join([always, *given])


class SmoothDenoiser(_BlockLayer):
    """Denoises each sample by sorting its indices and fitting block-wise polynomials.

    The input has the shape (*batch, d1, ..., dm), where m = len(blocks). Without a temperature, the
    output equals that of `borda`, and gradients pass through the polynomial fit. With one, each
    mode is sorted by the soft permutation `sinkhorn(z t^T, temperature)`, where z holds the
    standardised Borda scores and t the standardised positions, and gradients pass through the
    sorting too. The layer has no parameters.

    Args:
        search: Find each sample's orderings by least squares, as `lse` does, instead of by its
            slice means. With a temperature, z t^T is then replaced by minus the standardised loss
            of each index at each position.
        padded: Whether samples of unequal size are padded with NaN at the end of each mode. The
            padding then takes no place in the ordering.
        shrinkage: The share of the way by which the fit is moved towards its sample's mean. See
            `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> layer = ts.nn.SmoothDenoiser((2, 2), degree=1, temperature=0.05)
        >>> layer(torch.rand(8, 3, 10, 12)).shape
        torch.Size([8, 3, 10, 12])
    """

    _OPTIONS = ("symmetric", "ordered", "padded", "search", "shrinkage")
    padded = search = False  # for layers that were pickled without them
    shrinkage = 0.0

    def __init__(
        self,
        blocks: Sequence[int | Sequence[int]],
        degree: int,
        temperature: float | None = None,
        *,
        symmetric: Symmetric = False,
        ordered: settings.Modes = (),
        padded: bool = False,
        search: bool = False,
        shrinkage: float = 0.0,
    ) -> None:
        super().__init__(blocks, degree, symmetric, ordered)
        if not isinstance(padded, bool):
            raise TypeError(f"padded must be True or False, not {padded!r}; pad y itself with NaN")
        settings.check_choice(search, "search", (False, True))
        self.padded = padded
        self.search = search
        self.shrinkage = settings.check_number(shrinkage, "shrinkage", zero=True)
        if self.shrinkage > 1:
            raise ValueError(f"shrinkage must be from 0 to 1, not {shrinkage!r}")
        self.temperature = (
            None if temperature is None else settings.check_number(temperature, "temperature")
        )

    @classmethod
    def tuned(
        cls,
        examples: Tensor,
        mask: Tensor | None = None,
        *,
        symmetric: Symmetric = False,
        ordered: settings.Modes = (),
        seed: int = 0,
    ) -> Self:
        """Return the layer whose blocks, degree, search and shrinkage best predict unseen cells.

        It warns if each cell's mean across the examples predicts them even better.

        Args:
            examples: Noisy samples of shape (n, d1, ..., dm). NaN marks a missing cell or padding,
                since the layer gets `padded=True`.

        Examples:
            >>> import torchsmooth as ts
            >>> y = torch.stack([ts.simulate(1, (8, 6, 5), seed=s).y for s in range(20)])
            >>> ts.nn.SmoothDenoiser.tuned(y)(y).shape
            torch.Size([20, 8, 6, 5])
        """
        if not isinstance(examples, Tensor):
            raise TypeError(
                f"examples must be one torch.Tensor, not {type(examples).__name__}; use "
                "torch.stack, after padding samples of unequal size with NaN"
            )
        shape = tuple(examples.shape[1:])
        if len(shape) < 2:
            raise ValueError(
                "examples must be (n, d1, ..., dm) with at least two modes, not "
                f"{tuple(examples.shape)}; for a single tensor, pass y[None] or use ts.denoise"
            )
        check_batch(examples, mask, len(shape))
        ties = check_symmetric(symmetric, shape)
        modes = settings.check_ordered(ordered, Labels.plain(len(shape)), ties)
        with plain_arithmetic():
            y = masked(examples, mask if mask is None else as_mask(mask, tuple(mask.shape)))
            if y.isinf().any():
                raise ValueError("examples holds infinity; mark such cells as missing, with NaN")
            if y.isnan().all():
                raise ValueError("examples has no observed cell; pass samples that hold data")
            best, shrinkage = best_setting(y, ties, modes, settings.check_integer(seed, "seed"))
        options: dict[str, Any] = {"padded": True, "search": best.search, "shrinkage": shrinkage}
        return cls(best.blocks, best.degree, symmetric=symmetric, ordered=modes, **options)

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Denoise y. A cell is missing if it is NaN, or if the broadcast `mask` is False."""
        with without_autocast(y):
            check_batch(y, mask, len(self.blocks))
            return self._as_output(in_parts(self._denoised, y, mask, order=len(self.blocks)))

    def _denoised(self, y: Tensor, mask: Tensor | None) -> Tensor:
        batch = self._batch(y, mask)
        fitted = self._fitted(batch, self._searched(batch) if self.search else self._sorted(batch))
        return fitted.lerp(batch.means, self.shrinkage) if self.shrinkage else fitted

    def orders(self, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, ...]:
        """Return the (*batch, d) hard orderings of each mode, in the form of `Estimate.order`."""
        with without_autocast(y), torch.no_grad(), one_thread_if_eager():
            batch = self._batch(y, mask)
            if self.search:
                return tuple(map(invert, self._positions(batch)))
            orders = borda_orders(batch.totals, self._ties, self.ordered, batch.values.dtype)
            return tuple(order.contiguous() for order in orders)

    def _positions(self, batch: SampleBatch) -> list[Tensor]:
        for mode, size in enumerate(batch.shape):
            if mode not in self.ordered:
                _check_length(size)
        return batch.searched(self._ties, self.ordered)

    def _searched(self, batch: SampleBatch) -> list[Tensor]:
        placements = self._positions(batch)
        if self.temperature is not None:
            costs = batch.costs(placements)
            for tied in tied_modes(batch.shape, self._ties, self.ordered):
                total = torch.stack([costs[mode] for mode in tied]).sum(0)
                plan = sinkhorn(placing_scores(total, self.temperature))
                for mode in tied:
                    placements[mode] = plan
        return placements

    def _sorted(self, batch: SampleBatch) -> list[Tensor]:
        placements = sorted_positions(
            batch.totals, self._ties, self.ordered, batch.values.dtype, self.padded
        )
        if self.temperature is not None:
            owns = own_indices(batch.totals, self._ties)
            for mode, scores in enumerate(slice_means(batch.totals, self._ties)):
                if (owner := self._ties.of(mode)[0]) != mode:
                    placements[mode] = placements[owner]
                elif mode not in self.ordered:
                    placements[mode] = self._soft_sort(scores, owns[mode])
        return placements

    def _soft_sort(self, scores: Tensor, own: Tensor) -> Tensor:
        _check_length(scores.shape[-1])
        own = own if self.padded else torch.ones_like(own)
        plan = sinkhorn(sorting_scores(scores, own, self.temperature))
        return spread_plan(plan, own) if self.padded else plan


class LearnedOrderDenoiser(_BlockLayer):
    """Fits block-wise polynomials under soft permutations that are learned from a data set.

    All samples share the permutations `sinkhorn(logits[a], temperature)`, and each gets its own
    polynomials. Lower `temperature` as training goes on, and call `harden()` at the end.

    Args:
        shape: The shape of one sample.
        start: The initial ordering of each mode, in the form of `Estimate.order`. By default the
            indices start as they are. See `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> layer = ts.nn.LearnedOrderDenoiser((3, 4), (1, 1), 1, start=([2, 0, 1], range(4)))
        >>> layer(torch.rand(8, 3, 4)).square().sum().backward()
        >>> layer.harden().order[0]
        tensor([2, 0, 1])
    """

    def __init__(
        self,
        shape: Sequence[int],
        blocks: settings.Blocks,
        degree: int,
        temperature: float = 1.0,
        *,
        symmetric: Symmetric = False,
        ordered: settings.Modes = (),
        start: Sequence[Any] | None = None,
    ) -> None:
        sizes = settings.check_sizes(shape)
        settings.block_sizes(blocks, sizes)
        per_mode: Any = blocks if settings.is_sequence(blocks) else [blocks] * len(sizes)
        super().__init__(per_mode, degree, symmetric, ordered)
        check_tied_modes(self._ties, sizes)
        self.shape = sizes
        self.temperature = settings.check_number(temperature, "temperature")
        self.hardened = False
        given = [range(size) for size in sizes] if start is None else start
        orders = settings.check_orders(given, "start", sizes, self._ties, self.ordered)

        self._owners = tuple(self._ties.owners(len(sizes)))
        self.logits = torch.nn.ParameterDict()
        for mode, order in enumerate(orders):
            positions = invert(order).to(torch.get_default_device())
            # The positions are floats, since weight averaging would round integers down to values
            # that are not a permutation.
            self.register_buffer(f"positions_{mode}", positions.float())
            if mode not in self.ordered and mode == self._owners[mode]:
                _check_length(len(order))
                # The initial permutation is soft enough to pass gradients between any two
                # positions.
                steps = torch.arange(len(order)).to(torch.get_default_dtype())
                ramp = standardised(steps, torch.ones_like(steps))
                self.logits[str(mode)] = torch.outer(ramp[positions], ramp) * temperature

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Denoise y. A cell is missing if it is NaN, or if the broadcast `mask` is False."""
        with without_autocast(y):
            check_batch(y, mask, len(self.shape))
            if tuple(y.shape[-len(self.shape) :]) != self.shape:
                raise ValueError(
                    f"y must end in the layer's shape {self.shape}, but has shape {tuple(y.shape)}"
                )
            self._check_temperature()
            placements = [
                invert(self._hard_order(mode)) if plan is None else plan
                for mode, plan in enumerate(self.soft_order)
            ]
            fitted = in_parts(self._denoised, y, mask, *placements, order=len(self.shape))
            if self.hardened and _is_distributed():
                # DistributedDataParallel waits for a gradient of each parameter that it wrapped.
                for logits in self._logits().values():
                    fitted = fitted + logits[:0].sum().to(fitted.dtype)
            return self._as_output(fitted)

    def _denoised(self, y: Tensor, mask: Tensor | None, *placements: Tensor) -> Tensor:
        return self._fitted(self._batch(y, mask), placements)

    @property
    def soft_order(self) -> tuple[Tensor | None, ...]:
        """`soft_order[a][i, p]` is the weight of index i at position p; None for a hard mode."""
        plans = {
            key: sinkhorn(logits / self.temperature)
            for key, logits in ({} if self.hardened else self._logits()).items()
        }
        return tuple(plans.get(str(owner)) for owner in self._owners)

    @property
    def order(self) -> tuple[Tensor, ...]:
        """`order[a][p]` is the index of mode a at position p, in the nearest hard permutation."""
        return tuple(
            assign(-self.logits[str(owner)])
            if str(owner) in self.logits and not self.hardened
            else self._hard_order(mode)
            for mode, owner in enumerate(self._owners)
        )

    def harden(self) -> Self:
        """Fix the permutations at `order`. The logits stay in the state, but are not used."""
        for mode, order in enumerate(self.order):
            self.get_buffer(f"positions_{mode}").copy_(invert(order))
        self.hardened = True
        return self

    def get_extra_state(self) -> Tensor:
        state = [_STATE_VERSION, self.hardened, self.temperature]
        return torch.tensor(state, dtype=torch.float64, device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        check_version(state, _STATE_VERSION)
        self.hardened = bool(state[1])
        self.temperature = float(state[2])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, positions in list(self.named_buffers(recurse=False)):
            if not positions.is_floating_point():  # pickled at version 1
                self.register_buffer(name, positions.float())

    def _hard_order(self, mode: int) -> Tensor:
        return getattr(self, f"positions_{mode}").argsort(stable=True)

    def _logits(self) -> dict[str, Tensor]:
        # A DataLoader worker trains nothing, and cannot send a tensor that has an autograd graph.
        in_worker = not torch.compiler.is_compiling() and torch.utils.data.get_worker_info()
        return {key: x.detach() if in_worker else x for key, x in self.logits.items()}


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def _check_length(size: int) -> None:
    if size > _LONGEST_SOFT_MODE:
        raise ValueError(
            f"a soft permutation of {size:,} indices is too large, as {_LONGEST_SOFT_MODE:,} is "
            "the limit; list the mode in ordered, or use SmoothDenoiser with temperature=None "
            "and search=False"
        )
