"""The estimate of new slices, from a finished fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from torchsmooth._core.scores import invert
from torchsmooth._core.surface import Surface
from torchsmooth._core.terms import table_term
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._inputs.covariates import by_mode, encoded_like
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.slices import matched
from torchsmooth._inputs.tensors import Data
from torchsmooth._models.extension.posterior import extended
from torchsmooth._models.kriging import kriged
from torchsmooth._result.fit import Fit
from torchsmooth._sources.boundary import as_cells

Kind = TypeVar("Kind", bound=Fit)


def extension(fit: Kind, y_new: Data, axis: int, mask: Data, covariates: Any) -> Kind:
    if len(fit.shape) == 1:
        raise ValueError(
            "a single series has no slices to extend; append the new steps to it, with NaN where "
            "they are unknown, and call denoise again"
        )
    absent = y_new.absent if isinstance(y_new, Labelled) else "missing"
    values, labels = as_cells(y_new, mask, fit.device)
    values, labels = matched(values, labels, fit._labels, fit.shape, axis, absent)
    known, slices = fit._known_slices(axis), values.movedim(axis, 0)
    estimates, points = extended(known.prior, slices)
    if fit._neighbours and fit._neighbours[0] == axis:
        estimates = fit._neighbours[1].mixed_into(estimates, slices).clamp(*known.prior.limits)
    if covariates is not None:
        new = _new_covariates(fit, covariates, labels, axis, len(slices))
        if (empty := slices.isnan().flatten(1).all(1)).any():
            placed = _placed(fit, axis, known.indices, new[empty]).view(-1, *slices.shape[1:])
            estimates[empty] = placed.to(estimates.dtype).clamp(*known.prior.limits)
            points[empty] = extended(known.prior, estimates[empty])[1]
    estimates, like = estimates.movedim(0, axis).to(fit.dtype), known.nearest(points)

    domain = fit._surface.domain

    def with_new(per_mode: Sequence[Tensor], new: Tensor) -> tuple[Tensor, ...]:
        return (*per_mode[:axis], new, *per_mode[axis + 1 :])

    return type(fit)(
        method=f"{fit.method}, extended",
        shape=tuple(values.shape),
        order=with_new(fit.order, invert(fit.order[axis])[like].argsort(stable=True)),
        groups=with_new(fit.groups, fit.groups[axis][like]),
        blocks=fit.blocks,
        degree=fit.degree,
        noise=fit.noise,
        observed=1 - float(values.isnan().float().mean()),
        dtype=fit.dtype,
        likelihood=fit.likelihood,
        coordinates=fit.coordinates and with_new(fit.coordinates, fit.coordinates[axis][like]),
        _surface=replace(
            Surface.of([table_term(estimates, None, values.shape)]),
            domain=domain if domain is not None and domain.shape[axis] == 1 else None,
        ),
        _labels=labels,
    )


def _new_covariates(fit: Fit, given: Any, labels: Labels, axis: int, count: int) -> Tensor:
    name = fit.modes[axis]
    if isinstance(given, Mapping):
        if axis not in (tables := by_mode(given, labels)):
            raise ValueError(f"the new slices are of {name!r}; give the covariates of that mode")
        given = tables[axis]
    if axis not in fit._covariates:
        raise ValueError(
            f"this fit was made without covariates of {name!r}; leave them out, or give those of "
            "the old slices to denoise too"
        )
    return encoded_like(fit._covariates[axis], given, labels, axis, count)


def _placed(fit: Fit, axis: int, used: Tensor, new: Tensor) -> Tensor:
    """A row of cells for each new row of covariates, kriged from the `used` fitted slices."""
    indices = tile_indices(
        whole([*fit.shape[:axis], len(used), *fit.shape[axis + 1 :]]), fit.device
    )
    indices[axis] = used[indices[axis]]
    rows = (
        replace(fit._surface, domain=None)
        .of_slices(axis, used, indices)
        .movedim(axis, 0)
        .flatten(1)
    )
    return kriged(fit._covariates[axis].matrix[used], rows, new).contiguous()
