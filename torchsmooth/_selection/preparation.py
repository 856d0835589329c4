"""Choose the likelihood, the slices' units, the outliers and the slices' noise, in that order."""

import torch

from torchsmooth._core.surface import Bounds
from torchsmooth._likelihoods.likelihoods import LIKELIHOODS
from torchsmooth._selection.bounds import evident_bounds, warn_if_mostly_outside
from torchsmooth._selection.choice import chosen_likelihood, working_cells
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.outliers import Screen
from torchsmooth._selection.pilot import FEWEST_CELLS, Pilot
from torchsmooth._selection.scales import SliceUnit, evened, looks_even, median_of, slice_units
from torchsmooth._selection.tempering import tempered
from torchsmooth._selection.view import View
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit

# Float32 is twice as fast, and loses nothing once the noise has this share of the variance.
_NOISY, _MANY_CELLS = 3e-4, 1 << 14


def prepare(
    given: Resident, gaps: Gaps, name: str, bounds: Bounds | None, seed: int, is_quick: bool = False
) -> View:
    if bounds:
        warn_if_mostly_outside(given, bounds)
    given = tempered(given)
    pilot = Pilot(given, seed)
    likelihood = chosen_likelihood(given, name, pilot)
    data = working_cells(given, likelihood)
    dropped, noise = torch.zeros_like(data.values, dtype=torch.bool), None
    outer, units, is_noisy = Unit(), list[SliceUnit](), likelihood.link != "identity"
    can_screen = likelihood.least_noise is not None and data.holds_every_cell
    is_spared = is_quick and can_screen and not likelihood.trims_tails and looks_even(data)
    if can_screen and data.count >= FEWEST_CELLS and not is_spared:
        screen = Screen(likelihood, pilot) if name == "auto" or likelihood.trims_tails else None
        dropped = screen.suspects(data) if screen else dropped
        # Ratings and pixels share one scale, on which the noise follows the mean, not the slice.
        is_graded = None not in evident_bounds(given.without(dropped), likelihood.has_units)
        if (
            likelihood.has_units
            and not is_graded
            and (units := slice_units(data.without(dropped), gaps, pilot))
        ):
            outer = data.unit
            for unit in units:
                data = unit.standardised(data)
            data = data.with_cells(data.values, data.weights, Unit())
        residuals = pilot.residuals(data, dropped)
        if screen:
            dropped, residuals = screen.verdict(data, dropped, residuals)
        data = data.without(dropped)
        typical = float(median_of(residuals.abs(), data.weights))
        is_noisy = typical**2 > _NOISY * float(data.totals.variance)
        data, noise = (data, None) if is_graded else evened(data, residuals, pilot, is_noisy)
    if dropped.any() and likelihood is LIKELIHOODS["gaussian"]:
        likelihood = LIKELIHOODS["robust"]
    bounds = bounds or evident_bounds(given.without(dropped), likelihood.has_units)
    outliers, data = data.cells_where(dropped), data.standardised()
    if is_noisy and data.stored > _MANY_CELLS:
        data = data.in_float32()
    return View(data, given.dtype, likelihood, bounds, outliers, outer, units, noise)
