"""Learn how the chance of a crowded floor or ceiling depends on the estimate."""

import math

import torch
from torch import Tensor

from torchsmooth._core.atoms import Atoms
from torchsmooth._core.ranges import variable_numbers
from torchsmooth._denoise.bounds import Extremes
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._sources.resident import Resident

# They are equally likely beforehand. With 1, the chance of leaving an end grows like the distance.
_SLOPES = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
_HALVINGS = 10  # of the range of the intercept, which leave it exact to 0.03
_FARTHEST = 15.0  # that an intercept can be from 0
_FEWEST_INSIDE = 10  # held-out cells, on which the errors between the ends are calibrated
_MOST_CELLS = 1 << 15  # enough to tell the slopes apart
_ROUNDING = 1e-5  # of a distance; held-out values have been through the working scale


def learned_atoms(
    data: Resident, mode: int | None, held_out: HeldOut
) -> tuple[Atoms, Tensor] | None:
    """Return the atoms of the data, and which held-out cells are at none; or None without any.

    Both are in the user's own unit. All cells give an end's share, and the held-out ones its slope.
    """
    cells, values, _ = data.overview
    values = data.unit.restore(values)
    extremes = Extremes.of(cells, values, data.shape, mode)
    if not (data.holds_every_cell and (is_crowded := extremes.is_crowded).any()):
        return None
    ends = extremes.ends.to(held_out.values.dtype)
    numbers = variable_numbers(cells.unbind(1), mode).expand(len(values))
    means = torch.zeros_like(ends[0]).index_add_(0, numbers, values.to(ends)) / extremes.counts
    distances = (means - ends).abs().where(is_crowded, 1)
    atoms = Atoms(mode, ends, distances, ends, ends)

    def is_at_end(some: HeldOut) -> Tensor:
        own = variable_numbers(some.cells.unbind(1), mode)
        return is_crowded[:, own] & (
            (some.values - ends[:, own]).abs() < _ROUNDING * distances[:, own]
        )

    if (is_inside := ~is_at_end(held_out).any(0)).sum() < _FEWEST_INSIDE:
        return None
    some = held_out.thinned(_MOST_CELLS)
    indices = some.cells.unbind(1)
    nearness = atoms.nearness(some.predictions[0], indices)
    shares = (extremes.cells / extremes.counts).nan_to_num().to(ends.dtype)
    numbers = variable_numbers(indices, mode).expand(len(some.values))
    intercepts, slopes = _logistic(nearness, is_at_end(some), numbers, shares)
    return atoms._replace(
        intercepts=intercepts.where(is_crowded, -math.inf), slopes=slopes
    ), is_inside


def _logistic(x: Tensor, is_hit: Tensor, numbers: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return each variable's posterior mean slope, and the intercept that gives it its share."""

    def totals(cells: Tensor) -> Tensor:
        return cells.new_zeros(*cells.shape[:-1], shares.shape[1]).index_add_(-1, numbers, cells)

    # One more cell of usual nearness serves a variable that has no held-out cell.
    wanted = shares * (totals(torch.ones_like(x)) + 1)

    def intercepts_of(slopes: Tensor) -> Tensor:
        products = slopes[..., numbers] * x
        intercepts = torch.zeros_like(slopes)
        for halving in range(1, _HALVINGS + 1):
            found = totals((products + intercepts[..., numbers]).sigmoid()) + intercepts.sigmoid()
            intercepts += (wanted - found).sign() * (_FARTHEST / 2**halving)
        return intercepts

    tried = x.new_tensor(_SLOPES)[:, None, None].expand(-1, *shares.shape)
    logits = tried[..., numbers] * x + intercepts_of(tried)[..., numbers]
    evidence = totals(torch.nn.functional.logsigmoid(logits.where(is_hit, -logits)))
    slopes = (evidence.softmax(0) * tried).sum(0)
    return intercepts_of(slopes), slopes
