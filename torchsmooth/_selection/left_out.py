"""The residuals that a fit would have left, had it not seen each cell."""

from torch import Tensor

from torchsmooth._core.terms import converted
from torchsmooth._models.family import Model
from torchsmooth._selection.folds import Fold
from torchsmooth._selection.held_out import HeldOut
from torchsmooth._selection.noise_learning import Residuals
from torchsmooth._selection.view import View
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident

_MOST_LEVERAGE = 0.2  # parameters per cell, up to which all cells can be taken to have the same


def shows_noise(model: Model, data: Resident) -> bool:
    """Whether it knows each cell's leverage, or has so few parameters that it need not."""
    is_stiff = model.parameters * data.copies < _MOST_LEVERAGE * data.count
    return model.link == "identity" and (model.inflation is not None or is_stiff)


def left_out_residuals(model: Model, view: View, fold: Fold, held_out: HeldOut) -> Residuals:
    """For a model of the fold's training cells, whose predictions are `held_out`'s first row."""
    working, plain = view.for_least_squares, view.plain
    terms = [converted(term, plain.dtype) for term in model.terms]
    leverage = model.parameters / plain.count
    usual_inflation = 1 / (1 - min(leverage, _MOST_LEVERAGE)) - 1
    misses = (held_out.predictions - held_out.given_values).abs_()
    weights = held_out.weights.to(misses.dtype)
    scattered, boxed = (
        (misses @ each / each.sum()).nan_to_num_(0.0).tolist()
        for each in (weights * (held_out.kinds == 0), weights * (held_out.kinds > 0))
    )
    # Misses inside a held-out box are mostly signal, so they are brought to the others' size.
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

    excess = scattered[0] / min(scattered) - 1 if min(scattered) else 0.0
    return Residuals(residuals, leverage, excess, fold.is_in_box)
