"""The name under which earlier pickles, such as those of a `Denoiser`, look for `Estimate`."""

from torchsmooth._result.estimate import Estimate

__all__ = ["Estimate"]
