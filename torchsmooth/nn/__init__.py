"""Layers that denoise a batch of shuffled tensors, or of windows in time, inside a network."""

from torchsmooth.nn._blocks import LearnedOrderDenoiser, SmoothDenoiser
from torchsmooth.nn._frozen import FrozenDenoiser
from torchsmooth.nn._series import SeriesDenoiser

__all__ = ["FrozenDenoiser", "LearnedOrderDenoiser", "SeriesDenoiser", "SmoothDenoiser"]
