"""Every estimator with small settings. The contract and device tests run on all of them."""

from functools import partial

import torchsmooth as ts

ESTIMATORS = {
    "borda": partial(ts.borda, blocks=1, degree=2),
}
