"""The share of some trials that succeeded. A cell's weight is its number of trials."""

from torch import Tensor

from torchsmooth._likelihoods.bernoulli import Bernoulli


class Binomial(Bernoulli):
    name = "binomial"
    requirement = "a share from 0 to 1"
    has_trials = True

    def contradicted(self, values: Tensor) -> Tensor:
        return (values < 0) | (values > 1)

    def is_plausible(self, values: Tensor) -> bool:
        return False  # Only the user knows that the weights are trials.
