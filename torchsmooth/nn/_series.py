"""A finished fit's model of time as a layer."""

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, plain_arithmetic, without_autocast
from torchsmooth._families.time.kalman import posterior
from torchsmooth._families.time.state_space import StateSpace
from torchsmooth._paper.batched import check_batch
from torchsmooth._result.estimate import Estimate
from torchsmooth.nn._base import masked
from torchsmooth.nn._fitted import FittedModule, check_fit
from torchsmooth.nn._parts import in_parts


class SeriesDenoiser(FittedModule):
    """Denoises and completes windows of a series, with what a fit has learned about time.

    The input has the shape (*batch, steps, channels), for any number of evenly spaced steps. If the
    fit has several other modes, their sizes stand in place of the channels. The layer has no
    parameters. Gradients pass to the input, and everything that was learned is in the `state_dict`.

    Args:
        fit: An `Estimate` with an ordered mode, or None for a layer that `load_state_dict` will
            fill.
        causal: Let no output depend on a later step, as the input of a forecaster must not.
        fill: Leave the observed values as they are, and fill only the gaps.
        mode: Which mode is time, if the fit has several ordered ones.

    Examples:
        >>> import torch, torchsmooth as ts
        >>> y = (torch.arange(200.0)[:, None] / 5 + torch.arange(3)).sin()
        >>> layer = ts.nn.SeriesDenoiser(ts.denoise(y, ordered=0, effort="quick"), causal=True)
        >>> window = y[100:130].clone()
        >>> window[25:] = torch.nan
        >>> bool((layer(window) - y[100:130]).abs().max() < 0.1)
        True
    """

    _STATE_VERSION = 1

    def __init__(
        self,
        fit: Estimate | None = None,
        causal: bool = False,
        fill: bool = False,
        *,
        mode: int | str | None = None,
    ) -> None:
        super().__init__()
        check_fit(fit)
        self.causal = causal
        self.fill = fill
        with plain_arithmetic():
            model = fit and fit._time_model(fit._time_mode(mode))
        for name in StateSpace._fields:
            self.register_buffer(name, getattr(model, name).clone() if model else torch.empty(0))
        self._make_limits_finite()

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Denoise y. A cell is missing if it is NaN, or if the broadcast `mask` is False."""
        with without_autocast(y):
            self._check(y, mask)
            return self._as_output(in_parts(self._denoised, y, mask, order=None))

    def deviation(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the standard deviation of each estimate, in the shape and the units of y.

        In a gap it is that of the lost value, noise included. At an observed cell it is that of
        the denoised value.
        """
        with without_autocast(y):
            self._check(y, mask)
            return self._as_output(in_parts(self._deviations, y, mask, order=None))

    def _check(self, y: Tensor, mask: Tensor | None) -> None:
        shape = self._sample_shape()
        if y.ndim <= len(shape) or tuple(y.shape[-len(shape) :]) != shape:
            wanted = ", ".join(map(str, shape))
            raise ValueError(
                f"y must have the shape (*batch, steps, {wanted}), but has {tuple(y.shape)}; put "
                "the steps before the channels, with NaN for a channel that is absent. The fit "
                "should be of the unbroken series, and not of its windows"
            )
        check_batch(y, mask, len(shape) + 1)

    def _denoised(self, y: Tensor, mask: Tensor | None) -> Tensor:
        y = masked(y, mask)
        estimates = self._posterior(y, False)
        return estimates.where(y.isnan(), y) if self.fill else estimates

    def _deviations(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return self._posterior(masked(y, mask), True)

    def _posterior(self, y: Tensor, is_deviation: bool) -> Tensor:
        if y.numel() == 0:  # Its truth alone would fix the batch size of an export.
            return y.clone()
        model = StateSpace(*[getattr(self, name) for name in StateSpace._fields])
        windows = y.reshape(-1, *y.shape[-model.mean.ndim - 1 :])
        return posterior(model, windows, self.causal, is_deviation)[:, -1].reshape(y.shape)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self._STATE_VERSION, self.causal, self.fill], device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        """A state turns options on and never off, so no loaded forecaster sees the future."""
        super().set_extra_state(state)
        self.causal = self.causal or bool(state[1:2].any())
        self.fill = self.fill or bool(state[2:3].any())

    def extra_repr(self) -> str:
        shape = tuple(self.get_buffer("mean").shape)
        return f"channels={shape}, causal={self.causal}, fill={self.fill}"
