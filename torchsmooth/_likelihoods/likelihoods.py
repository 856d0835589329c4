"""The likelihoods that `denoise` knows. To add one, write its module and list it here."""

from torchsmooth._likelihoods.bernoulli import Bernoulli
from torchsmooth._likelihoods.binomial import Binomial
from torchsmooth._likelihoods.count import Count
from torchsmooth._likelihoods.gaussian import Gaussian
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._likelihoods.lognormal import Lognormal
from torchsmooth._likelihoods.robust import Robust

# Where held-out cells cannot tell two apart, "auto" takes the earlier.
LIKELIHOODS: dict[str, Likelihood] = {
    each.name: each
    for each in (Gaussian(), Robust(), Bernoulli(), Binomial(), Count(), Lognormal())
}
LIKELIHOOD_NAMES = ("auto", *LIKELIHOODS)
