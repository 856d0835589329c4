"""Predict a slice from what is known of its index, by kernel ridge regression on other slices."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.spectrum import eigen

_ANCHORS = 256  # of Nystrom's approximation
_LENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # over the root mean square distance
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_TRIAL_COLUMNS = 128  # on which the length and the ridge are chosen
# The leave-one-out error must fall by this share, beyond the 1 / n that chance gives.
_LEAST_GAIN = 0.02
_FEWEST_SLICES = 4


def kriged(known: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """Predict rows at the `new` covariates from the `known` ones, or by their mean if as good."""
    predict = regression(known, rows[:, :: max(1, rows.shape[1] // _TRIAL_COLUMNS)], new)
    return rows.mean(0).expand(len(new), -1) if predict is None else predict(rows)


def regression(known: Tensor, trial: Tensor, new: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The linear map from known rows to new ones that best predicts left-out `trial` rows."""
    if len(known) < _FEWEST_SLICES or not known.shape[1]:
        return None
    wide = widest_float(trial.device)
    count = len(known)
    points = torch.cat([known, new]).to(wide)
    trial = (trial - trial.mean(0)).to(wide)
    ridges = trial.new_tensor(_RIDGES)[:, None]
    best = None
    least = float(trial.square().sum()) * (1 - _LEAST_GAIN - 1 / count)
    for features in _feature_sets(points, trial):
        features = features - features[:count].mean(0)
        energies, rotation = eigen(features[:count].T @ features[:count])
        own = features[:count] @ rotation
        gains = 1 / (energies.clamp(min=0) + ridges)
        leverages = (gains @ own.square().T + 1 / count).clamp_(max=1 - 1e-9)
        residuals = trial - own @ (gains[..., None] * (own.T @ trial))
        errors = (residuals.square_().sum(2) / (1 - leverages).square()).sum(1).tolist()
        if min(errors) < least:
            least = min(errors)
            best = features[count:] @ rotation * gains[errors.index(least)], own
    if best is None:
        return None
    outer, inner = best

    def predict(rows: Tensor) -> Tensor:
        return rows.mean(0) + outer.to(rows.dtype) @ (
            inner.T.to(rows.dtype) @ (rows - rows.mean(0))
        )

    return predict


def _feature_sets(points: Tensor, trial: Tensor) -> Iterator[Tensor]:
    """Yield the features of squared exponential kernels of several lengths.

    The columns are first weighted equally, and then each by its relevance.
    """
    count = len(trial)
    powers = torch.stack([points[:count], points[:count].square()])
    powers = torch.nn.functional.normalize(powers - powers.mean(1, keepdim=True), dim=1)
    explained = (powers.mT @ trial).square().sum((0, 2)) / trial.square().sum().clamp(min=1e-300)
    relevances = (explained - 2 / count).clamp(min=0).sqrt()
    for scaled in (points, points * relevances) if points.shape[1] > 1 else (points,):
        step = -(-count // _ANCHORS)
        squares = torch.cdist(scaled, scaled[:count:step]).square()
        squares = squares / squares.mean().clamp(min=1e-300)
        for length in _LENGTHS:
            cross = (squares / (-2 * length**2)).exp()
            energies, vectors = eigen(cross[:count:step])
            yield cross @ (vectors / (energies.clamp(min=0) + 1e-7).sqrt())
