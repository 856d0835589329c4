"""Real numbers with light-tailed noise."""

from torchsmooth._likelihoods.likelihood import Likelihood


class Gaussian(Likelihood):
    name = "gaussian"
