"""A logistic regression with one hidden layer, small enough for L-BFGS on the host."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from torchsmooth._families.family import Task
from torchsmooth._inputs.modes import Array

# These two were chosen on the USAir graph, and on one split each of NS and Router.
_HIDDEN = 16
_ITERATIONS = 120
# With a smaller penalty, the highest probabilities are overconfident on data whose true ones are
# known.
_RIDGE = 30.0


class Network(NamedTuple):
    """A network whose first unit goes directly to the output, while the others go through tanh."""

    weights: Array  # (1 + hidden, features)
    biases: Array
    outputs: Array  # (hidden,)
    # For counts, this is the linear regression of an edge's value. It holds the slopes, the
    # intercept, and the largest value that was seen.
    sizes: Array = np.empty(0, np.float32)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Network":
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays})

    def logits(self, features: Array) -> Array:
        layer = self.weights @ features + self.biases[:, None]
        return np.asarray(layer[0] + self.outputs @ np.tanh(layer[1:]))

    def __call__(self, features: Array) -> Array:
        """Return the logits for (features, n) inputs, or the log means if the data is counts."""
        logits = self.logits(features)
        if not self.sizes.size:
            return logits
        sizes = (self.sizes[:-2] @ features + self.sizes[-2]).clip(1, self.sizes[-1])
        return np.asarray(np.log(sizes) + log_expit(logits))


def fit_network(
    features: Array,
    targets: Array,
    offsets: Array,
    task: Task,
    random: np.random.Generator,
    penalty: float = 1.0,
) -> Network:
    """Minimise the log loss of logit + offset, with a ridge on all but the intercept.

    A target is 0 for a non-edge, and the edge's value otherwise. `penalty` multiplies the ridge.
    """
    labels = targets > 0
    centres = features.mean(1)
    scales = features.std(1)
    scales[scales < 1e-4] = np.inf  # a constant feature gets no weight
    x = (features - centres[:, None]) / scales[:, None]
    x = np.vstack([x, np.ones_like(x[:1])])
    level = offsets.mean()
    signs = np.where(labels, -1, 1).astype(np.float32)
    offsets = (offsets - level).astype(np.float32)

    def unpacked(flat: Array) -> tuple[Array, Array]:
        flat = flat.astype(np.float32)
        return flat[_HIDDEN:].reshape(1 + _HIDDEN, -1), flat[:_HIDDEN]

    ridges = np.full(_HIDDEN + (1 + _HIDDEN) * len(x), penalty * _RIDGE)
    ridges[_HIDDEN + len(x) - 1] = 0

    def loss(flat: Array) -> tuple[float, Array]:
        weights, outputs = unpacked(flat)
        layer = weights @ x
        hidden = np.tanh(layer[1:])
        negative_margins = signs * (layer[0] + outputs @ hidden + offsets)
        slopes = signs * expit(negative_margins)
        layer[0] = slopes
        layer[1:] = (1 - hidden * hidden) * outputs[:, None] * slopes
        gradient = np.r_[hidden @ slopes, (layer @ x.T).ravel()] + ridges * flat
        total = np.logaddexp(0, negative_margins).sum(dtype=np.float64) + ridges @ flat**2 / 2
        return total / len(signs), gradient / len(signs)

    start = random.normal(0, len(x) ** -0.5, len(ridges))
    options = {"maxiter": round(_ITERATIONS * task.effort.steps)}
    weights, outputs = unpacked(
        minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    )
    slopes = weights[:, :-1] / scales
    biases = weights[:, -1] - slopes @ centres
    biases[0] -= level
    if task.link == "logit":
        return Network(slopes, biases, outputs)
    sizes = _ridge_regression(x[:, labels], targets[labels])
    line = sizes[:-1] / scales
    return Network(slopes, biases, outputs, np.r_[line, sizes[-1] - line @ centres, targets.max()])


def _ridge_regression(x: Array, targets: Array) -> Array:
    """Return the coefficients. The last feature is the constant, and has no penalty."""
    penalties = np.diag(np.r_[np.full(len(x) - 1, _RIDGE), 0])
    return np.linalg.solve(x @ x.T + penalties, x @ targets).astype(np.float32)
