"""The estimator with nothing to tune: a blend of means, smooth fits and low-rank fits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._estimators.blended import blended_estimate
from torchsmooth._estimators.results import series_estimate, warn_of_empty_slices
from torchsmooth._inputs import settings
from torchsmooth._inputs.covariates import encoded_covariates
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.positions import ordered_positions, warn_of_odd_times
from torchsmooth._inputs.series import as_column, is_series, series_labels
from torchsmooth._inputs.tensors import Data
from torchsmooth._likelihoods.likelihoods import LIKELIHOOD_NAMES
from torchsmooth._models.families import FAMILIES
from torchsmooth._models.family import EFFORTS, Task
from torchsmooth._progress import Stages, progress
from torchsmooth._result.estimate import Estimate
from torchsmooth._selection.gaps import find_gaps
from torchsmooth._selection.preparation import prepare
from torchsmooth._selection.rescoring import settled_blend
from torchsmooth._sources.boundary import as_source, in_leanest_form
from torchsmooth._sources.domain import within_domain
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.mirror import mirrored
from torchsmooth._sources.ranks import together
from torchsmooth._sources.resident import Resident

# The peak beyond the input, as `benchmarks/scale.py` measures it.
_FIXED_BYTES, _GRID_COPIES, _BYTES_PER_INDEX, _BYTES_PER_ENTRY = 200 << 20, 2, 4096, 200
_STREAMED_BYTES = 2  # per byte of the budget: slabs, and a core that grows with it


@plain_arithmetic()
def denoise(
    y: Data,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: bool = False,
    ordered: settings.Modes = (),
    covariates: Mapping[Any, Any] | None = None,
    domain: Data = None,
    likelihood: str = "auto",
    bounds: tuple[float | None, float | None] | None = None,
    effort: str = "normal",
    seed: int = 0,
    device: settings.Device = None,
    memory: settings.Memory = None,
    group: Any = None,
) -> Estimate:
    """Denoise and complete y, with nothing to tune.

    Cells are held out in the shapes of y's own gaps. Means, smooth fits and low-rank fits are
    blended with the non-negative weights, summing to 1, that predict those cells best. Print the
    result to see which won and what error to expect. `order` and `groups` come from the best
    block-wise fit.

    y may be a single series. Its mode is then ordered, and the estimate has one mode too.

    Args:
        covariates: What is known of each index, by the mode's number or name: a (d,) or (d, p)
            array, or a Series or DataFrame by label. Columns hold numbers or categories.
        domain: Broadcasts to y, and is False where a cell does not exist, as on land in a grid of
            the sea. There y is ignored, the estimate is NaN, and no error is counted.
        likelihood: "gaussian"; "robust", for Student's t; "bernoulli" for 0 and 1; "count"; or
            "lognormal". "auto" chooses, and also leaves out plain outliers. See `fit.outliers`.
        bounds: (low, high) for the estimate; either may be None. By default, any floor or ceiling
            at which the values pile up, and the ends of a rating scale.
        effort: "quick" holds cells out once and searches less. "thorough" uses every fold,
            more settings and twice the steps.
        memory: As in `borda`. A larger y is read slab by slab, in about 25 passes, and so is one
            that does not fit or is shared by a `group`. The summary says which fits that leaves.
        seed: Fixes the folds and the starts. See `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(4, (20, 20, 20), missing=0.3)
        >>> fit = ts.denoise(y)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.005)
        True
    """
    if domain is not None:
        weights, domain = within_domain(y, weights, domain)
    if is_single := is_series(y):
        domain = None if domain is None else domain[:, None]
        y, mask, weights = as_column(y, mask, weights)
    source = as_source(y, mask, device, memory, group, weights, symmetric)
    with together(source.group), progress("denoise") as bar:
        symmetric = settings.check_symmetric(symmetric, source.shape, source.labels)
        labels = series_labels(source.labels) if is_single else source.labels
        fixed = settings.check_ordered(ordered, labels, symmetric)
        if is_single and not fixed:
            fixed = settings.check_ordered(0, labels, symmetric)
        seed = settings.check_integer(seed, "seed", None)
        settings.check_choice(likelihood, "likelihood", LIKELIHOOD_NAMES)
        settings.check_choice(effort, "effort", EFFORTS)
        limits = None if bounds is None else settings.check_bounds(bounds)
        data = source.for_passes()
        remedy = "give a budget as memory=, or use borda"
        check_memory(_needed_bytes(data), data.device, "denoise on this tensor", remedy)
        data = in_leanest_form(mirrored(data) if symmetric else data, bool(fixed))
        symmetric = symmetric or (data.is_symmetric and len(fixed) in (0, len(data.shape)))
        positions = ordered_positions(data.labels, data.shape, fixed, data.device)
        known = encoded_covariates(covariates, labels, data.shape, data.device)
        features = {mode: each.matrix for mode, each in known.items() if each.matrix.shape[1]}
        warn_of_odd_times(labels, fixed)
        domain = None if domain is None else domain.to(data.device)
        warn_of_empty_slices(data, (*fixed, *features), domain)

        gaps = find_gaps(data, fixed, domain)
        task = Task(
            symmetric,
            positions,
            seed,
            on_step=(stages := Stages(bar)).step,
            on_stage=stages.begin,
            effort=EFFORTS[effort],
            covariates=features,
        )
        stages.begin("learning the noise", 0.2)
        view = prepare(data, gaps, likelihood, limits, task)
        view, validation, mix = settled_blend(view, FAMILIES, gaps, task)
        stages.begin("blending", 1)
        fit = blended_estimate(view, gaps, validation, mix)
        fit = replace(fit, _covariates=known)
        if domain is not None:
            observed = min(1.0, fit.observed / float(domain.float().mean()))
            fit = replace(fit, observed=observed, _surface=replace(fit._surface, domain=domain))
        return series_estimate(fit) if is_single else fit


def _needed_bytes(data: Resident) -> int:
    cells = _BYTES_PER_ENTRY * data.stored
    if isinstance(data, Grid):
        per_cell = _STREAMED_BYTES if data.is_streamed else _GRID_COPIES * data.dtype.itemsize
        cells = per_cell * data.room
    return round(_FIXED_BYTES + cells + _BYTES_PER_INDEX * sum(data.shape))
