"""Noise that follows Student's t, except for gross outliers, which are left out."""

from torchsmooth._likelihoods.likelihood import Likelihood


class Robust(Likelihood):
    name = "robust"
    is_robust = True
