"""Real numbers with noise that has no far tail."""

from torchsmooth._likelihoods.likelihood import Likelihood


class Gaussian(Likelihood):
    name = "gaussian"
