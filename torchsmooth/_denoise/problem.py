"""Interpret the arguments of `denoise`, once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchsmooth._core.ties import Ties
from torchsmooth._denoise.limits import Limits
from torchsmooth._denoise.row_groups import row_groups
from torchsmooth._families.family import RowGroups
from torchsmooth._inputs import settings
from torchsmooth._inputs.covariates import Covariates, encoded_covariates
from torchsmooth._inputs.frames import aligned, as_labelled
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import VARIABLES, Labels
from torchsmooth._inputs.series import as_column, is_series, series_labels
from torchsmooth._inputs.tables.categories import Context, keyed_series
from torchsmooth._inputs.tensors import Data, as_tensor
from torchsmooth._inputs.times.positions import ordered_positions, warn_of_odd_times
from torchsmooth._inputs.trials import as_shares
from torchsmooth._sources.boundary import in_leanest_form, in_one_form
from torchsmooth._sources.domain import within_domain
from torchsmooth._sources.given import Given
from torchsmooth._sources.mirror import repeats_its_images
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sketched import sketched_if_large
from torchsmooth._sources.tied import tied_source, ties_of
from torchsmooth._sources.tiled import Tiled

# These give the peak memory beyond the input, as `benchmarks/scale.py` measures it.
_FIXED_BYTES, _GRID_COPIES, _BYTES_PER_INDEX, _BYTES_PER_ENTRY = 200 << 20, 2, 4096, 200
_STREAMED_BYTES = 2  # per byte of the budget: slabs, and a core that grows with it
_UNNAMED = ("mode_1", "column")  # what a frame's and a file's columns are called by default


class GivenCells(NamedTuple):
    """y with its mask and weights. A single series is a matrix of one column."""

    source: Given
    domain: Tensor | None
    is_series: bool
    limits: tuple[Data, Data]  # below and above
    context: Context
    ties: Ties
    trials: float | None  # the mean number in a cell that has any

    @classmethod
    def of(
        cls,
        y: Data,
        mask: Data,
        weights: Data,
        domain: Data,
        limits: tuple[Data, Data],
        trials: Data = None,
        **options: Any,
    ) -> "GivenCells":
        """The options are those of `tied_source`."""
        mask = aligned(mask, y, "mask")
        weights = aligned(weights, y, "weights")
        domain = aligned(domain, y, "mask")
        below, above = (aligned(each, y, "limit") for each in limits)
        has_trials = trials is not None or (isinstance(y, Labelled) and y._has_trials)
        if has_trials and weights is not None:
            raise ValueError("a cell's trials are its weight; leave out weights")
        if trials is not None:
            ties = ties_of(y, options.get("symmetric", False), options.get("skew"))
            y, weights = as_shares(y, trials, ties)
        y = as_labelled(y) or y
        games = (
            as_tensor(y.weights if weights is None else weights, "trials") if has_trials else None
        )
        mean_trials = None if games is None else float(games[games > 0].mean())
        context = y._context if isinstance(y, Labelled) else {}
        if isinstance(y, Labelled) and y._limits:
            below = y._limits[0] if below is None else below
            above = y._limits[1] if above is None else above
            y = replace(y, _limits=None)
        if domain is not None:
            weights, domain = within_domain(y, weights, domain)
        if is_single := is_series(y):
            domain = None if domain is None else domain[:, None]
            below, above = (
                x if x is None else as_tensor(x, "a limit").reshape(-1, 1) for x in (below, above)
            )
            y, mask, weights = as_column(y, mask, weights)
        source, ties = tied_source(y, mask, weights=weights, is_strict=True, **options)
        domain = None if domain is None else domain.to(source.device)
        return cls(source, domain, is_single, (below, above), context, ties, mean_trials)


@dataclass(frozen=True)
class Problem:
    """The cells in the form that is quickest to fit, and all that is known of their modes."""

    data: Resident
    domain: Tensor | None
    ties: Ties
    positions: Mapping[int, Tensor]
    covariates: Mapping[int, Covariates]
    variables: int | None  # None leaves it to a guess
    limits: Limits | None
    groups: RowGroups | None
    levels: Mapping[str, list[str]]  # of each of the groups' columns

    @classmethod
    def of(
        cls,
        cells: GivenCells,
        ordered: settings.Modes,
        covariates: Mapping[Any, Any] | None,
        variables: int | str | None,
    ) -> "Problem":
        source = cells.source
        ties = cells.ties
        labels = series_labels(source.labels) if cells.is_series else source.labels
        series = keyed_series(cells.context)
        if series and series.dates not in labels.names:  # The rows of each key follow it anyway.
            listed: Any = ordered if settings.is_sequence(ordered) else [ordered]
            ordered = [mode for mode in listed if mode != series.dates]
        fixed = settings.check_ordered(ordered, labels, ties)
        if cells.is_series and not fixed:
            fixed = settings.check_ordered(0, labels, ties)
        mode = (
            None if variables is None else settings.check_mode(variables, "variables", labels.names)
        )
        has_limits = any(each is not None for each in cells.limits)
        data = (source if has_limits else in_one_form(source)).for_passes()
        remedy = "give a budget as memory=, or use borda"
        check_memory(_needed_bytes(data), data.device, "denoise on this tensor", remedy)
        if mode is not None:
            _check_variables(data, mode, cells)
        if has_limits and (ties.skew or cells.trials):
            raise ValueError("below and above do not go with skew or trials; leave them out")
        limits = Limits.of(data, *cells.limits, cells.domain) if has_limits else None
        data = data if limits else sketched_if_large(in_leanest_form(data, bool(fixed)))
        if ties.skew and repeats_its_images(data, ties):
            data.ties = ties
        known = encoded_covariates(covariates, labels, data.shape, data.device)
        warn_of_odd_times(labels, fixed)
        if (
            mode is None
            and not (ties or cells.trials)
            and _is_table(labels)
            and 1 not in (*fixed, *known)
        ):
            mode = 1
        if (
            mode is None
            and labels.names[-1] == VARIABLES
            and data.holds_every_cell
            and not (len(data.shape) - 1 in ties or cells.trials)
        ):
            mode = None if cells.is_series else len(data.shape) - 1
        positions = ordered_positions(data.labels, data.shape, fixed, data.device)
        groups = row_groups(cells.context, positions.get(0), data.device)
        is_alike = [(a in fixed, a == mode and len(data.shape) > 2) for a in range(len(data.shape))]
        ties = ties or data.ties.keeping(lambda group: len({is_alike[a] for a in group}) == 1)
        return cls(data, cells.domain, ties, positions, known, mode, limits, *groups)

    @property
    def features(self) -> dict[int, Tensor]:
        """The informative covariates, as a standardised matrix per mode."""
        matrices = {mode: each.matrix for mode, each in self.covariates.items()}
        matrices = {mode: matrix for mode, matrix in matrices.items() if matrix.shape[1]}
        return {a: x for mode, x in matrices.items() for a in self.ties.of(mode)} | matrices


def _is_table(labels: Labels) -> bool:
    """Columns with names of their own and no name in common are taken to be variables."""
    if len(labels.names) != 2 or labels.names[1] not in _UNNAMED:
        return False
    columns = labels.values[1]
    return columns is not None and all(isinstance(name, str) for name in columns)


def _check_variables(data: Resident, mode: int, cells: GivenCells) -> None:
    kinds = {
        "a single series": cells.is_series,
        "a tensor of chances": cells.trials is not None,
        "a skew pair": mode in cells.ties.skew,
        "a symmetric tensor": mode in cells.ties,
    }
    for what in filter(kinds.get, kinds):
        raise ValueError(f"all cells of {what} are of one variable; leave out variables")
    if not data.holds_every_cell:
        raise ValueError(
            "variables gives each slice its own offset, which the unlisted zeros of a large sparse "
            "y cannot take; leave it out, or divide each variable by its unit yourself"
        )


def _needed_bytes(data: Resident) -> int:
    cells = _BYTES_PER_ENTRY * data.stored
    if isinstance(data, Tiled):
        per_cell = _STREAMED_BYTES if data.is_streamed else _GRID_COPIES * data.dtype.itemsize
        cells = per_cell * data.room
    return round(_FIXED_BYTES + cells + _BYTES_PER_INDEX * sum(data.shape))
