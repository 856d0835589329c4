"""Approximate leave-one-out residuals of a fit."""

from torch import Tensor

from torchsmooth._core.terms import converted
from torchsmooth._denoise.holdout.folds import Fold
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.noise.learning import Residuals
from torchsmooth._denoise.view import View
from torchsmooth._families.family import Model
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident

_MOST_LEVERAGE = 0.2  # parameters per cell, up to which all cells can be taken to have the same
_MOST_EXCESS = 4.0  # of left-out residuals over held-out ones; chance in a few cells gives less


def shows_noise(model: Model, data: Resident) -> bool:
    """Whether a model's residuals can estimate the noise: its leverages are known, or all small."""
    has_few_parameters = model.parameters * data.copies < _MOST_LEVERAGE * data.count
    return model.link == "identity" and (model.inflation is not None or has_few_parameters)


def left_out_residuals(model: Model, view: View, fold: Fold, held_out: HeldOut) -> Residuals | None:
    """Return the leave-one-out residuals of a model of the fold's training cells.

    The model's predictions must be the first row of `held_out`. The result is None if the residuals
    are far larger than the held-out ones, as they are where leverages near 1 are only approximate.
    """
    working = view.for_least_squares
    plain = view.plain
    terms = [converted(term, plain.dtype) for term in model.terms]
    leverage = model.parameters / plain.count
    usual_inflation = 1 / (1 - min(leverage, _MOST_LEVERAGE)) - 1
    absolute_errors = (held_out.predictions - held_out.given_values).abs_()
    weights = held_out.weights.to(absolute_errors.dtype)
    scattered, boxed = (
        (absolute_errors @ each / each.sum()).nan_to_num_(0.0).tolist()
        for each in (weights * (held_out.kinds == 0), weights * (held_out.kinds > 0))
    )
    # Residuals in a held-out box are mostly signal, so they are scaled to the size of the others.
    damping = min(1.0, scattered[0] / boxed[0]) if boxed[0] and scattered[0] else 1.0

    def residuals(batch: Batch) -> Tensor:
        seen = working(batch).reweighted(~fold.is_held(batch))
        fitted = batch.fitted(terms)
        if model.inflation:
            inflation = model.inflation(seen).to(fitted.dtype)
        else:
            inflation = seen.cell_weights.sign() * usual_inflation
        found = (batch.values - fitted).addcmul_(seen.values - fitted, inflation)
        return (found * damping).where(fold.is_in_box(batch), found) if fold.is_in_box else found

    if model.inflation and scattered[0]:
        some = plain.overview.batch
        shares = working(some).reweighted(~fold.is_held(some)).cell_weights
        usual = float(residuals(some).abs_() @ shares / shares.sum())
        if plain.agreed(usual > _MOST_EXCESS * scattered[0]):
            return None
    excess = scattered[0] / min(scattered) - 1 if min(scattered) else 0.0
    return Residuals(residuals, leverage, excess, fold.is_in_box)
