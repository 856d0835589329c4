"""Every estimator with small settings. The contract and device tests run on all of them."""

from functools import partial

import torchsmooth as ts

ESTIMATORS = {
    "borda": partial(ts.borda, blocks=1, degree=2),
    "lse": partial(ts.lse, blocks=1, degree=2, restarts=1),
    "soft lse": partial(ts.lse, blocks=1, degree=2, restarts=0, soft=True),
    "tuned borda": ts.borda,
    "low_rank": ts.low_rank,
    "denoise": ts.denoise,
}
# An offset changes the rank of a tensor, and so the result of these.
NOT_SHIFT_INVARIANT = ("low_rank", "denoise")
