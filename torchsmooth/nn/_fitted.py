"""What the layers that are made from a fit share: buffers whose sizes depend on that fit."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._result.estimate import Estimate
from torchsmooth.nn._base import FullPrecisionModule, check_version


def check_fit(fit: object) -> None:
    if fit is not None and not isinstance(fit, Estimate):
        raise TypeError(f"fit must be an Estimate, not {type(fit).__name__}; use ts.denoise(y)")


class FittedModule(FullPrecisionModule):
    """A layer with the buffers `mean` and `limits`, which are empty until it has a state."""

    _STATE_VERSION: ClassVar[int]

    def _sample_shape(self) -> tuple[int, ...]:
        mean = cast(Tensor, self.mean)
        if not mean.numel():
            raise ValueError("this layer is empty; give it a fit, or call load_state_dict")
        return tuple(mean.shape)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self._STATE_VERSION], device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        check_version(state, self._STATE_VERSION)

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        # The buffers' sizes depend on what the fit found, so they follow the state's.
        for name, old in list(self.named_buffers()):
            if (new := state.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(new, device=old.device))
        super()._load_from_state_dict(state, prefix, *rest)
        self._make_limits_finite()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)._make_limits_finite()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._make_limits_finite()

    def _make_limits_finite(self) -> None:
        """Replace infinite limits, which weight averaging would subtract and turn into NaN."""
        limits = self.get_buffer("limits")
        if limits.numel():
            far = torch.finfo(limits.dtype).max / 4  # leaves room for sums
            # fmax and fmin ignore NaN, so they also repair a state that was averaged with infinite
            # limits.
            low, high = limits.new_full((2, 1), far)
            self.register_buffer(
                "limits", torch.cat([limits[:1].fmax(-low), limits[1:].fmin(high)])
            )
