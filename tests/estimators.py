"""Every estimator with small settings. The contract and device tests run on all of them."""

from functools import partial

import torchsmooth as ts


def _two_or_one(y):
    return 1 if 1 in getattr(y, "shape", ()) else 2


ESTIMATORS = {
    "borda": partial(ts.borda, blocks=1, degree=2),
    "lse": partial(ts.lse, blocks=1, degree=2, restarts=1),
    "soft lse": partial(ts.lse, blocks=1, degree=2, restarts=0, soft=True),
    "tuned borda": ts.borda,
    "low_rank": ts.low_rank,
    "denoise": ts.denoise,
    "spectral": ts.baselines.spectral,
    "isotonic": ts.baselines.isotonic,
    "nearest_neighbours": ts.baselines.nearest_neighbours,
    "hsc": lambda y, **options: ts.baselines.block_model(y, _two_or_one(y), **options),
    "kmeans": lambda y, **options: ts.baselines.block_model(y, _two_or_one(y), "kmeans", **options),
    "cluster_poly": lambda y, **options: ts.baselines.cluster_poly(y, _two_or_one(y), 1, **options),
}
# An offset changes the rank of a tensor, and so the result of these.
NOT_SHIFT_INVARIANT = ("low_rank", "denoise", "spectral")
