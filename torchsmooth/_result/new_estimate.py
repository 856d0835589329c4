"""The estimate of new slices, which inherits what it can from the fit that gave them."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchsmooth._core.surface import Surface
from torchsmooth._core.terms import table_term
from torchsmooth._inputs.modes import Labels
from torchsmooth._result.fit import FitType


def new_estimate(
    fit: FitType, estimates: Tensor, axis: int, like: Tensor, order: Tensor, labels: Labels
) -> FitType:
    """Wrap new slices, each of which has the group and coordinates of the fitted one it is like."""
    domain = fit._surface.domain
    ranges = fit._surface.ranges

    def with_new(per_mode: Sequence[Tensor], new: Tensor) -> tuple[Tensor, ...]:
        return (*per_mode[:axis], new, *per_mode[axis + 1 :])

    return type(fit)(
        method=f"{fit.method}, extended",
        shape=tuple(estimates.shape[: len(fit.shape)]),
        order=with_new(fit.order, order),
        groups=with_new(fit.groups, fit.groups[axis][like]),
        blocks=fit.blocks,
        degree=fit.degree,
        noise=fit.noise,
        observed=0.0,
        dtype=fit.dtype,
        likelihood=fit.likelihood,
        coordinates=fit.coordinates and with_new(fit.coordinates, fit.coordinates[axis][like]),
        _surface=replace(
            Surface.of([table_term(estimates, None, estimates.shape)]),
            domain=domain if domain is not None and domain.shape[axis] == 1 else None,
            ranges=ranges if ranges and ranges.mode != axis else None,
            bounds=fit._surface.bounds,
            ties=fit._surface.ties.keeping(lambda group: axis not in group),
        ),
        _labels=labels,
        _ordered=fit._ordered,
        _variables=None if fit._variables == axis else fit._variables,
        _rules=fit._rules if fit._rules and fit._rules.mode != axis else None,
    )
