"""Gaussian noise, but for some cells that are far off and are left out."""

from torchsmooth._likelihoods.likelihood import Likelihood


class Robust(Likelihood):
    name = "robust"
    trims_tails = True
