"""Find the exact linear rules of a table. It is a small search, on the host."""

import numpy as np
import torch

from torchsmooth._core.contraction import unfold
from torchsmooth._core.rules import Rules
from torchsmooth._families.rows.gaussian import learned_covariance, pairwise_covariance
from torchsmooth._families.rows.search import spread
from torchsmooth._inputs.modes import Array
from torchsmooth._sources.resident import Resident

_MOST_ROWS = 1024
_MOST_COLUMNS = 64
_MOST_DECIMALS = 6
_RESIDUAL_FREEDOM = 12  # beyond a rule's coefficients, so that an exact fit is no accident
_LOOSEST = 0.02  # of a variable's deviation; a larger residual means only a correlation
_ROUNDING_MARGIN = 3  # times the variance that rounding gives a rule's residual


def linear_rules(data: Resident, mode: int) -> Rules | None:
    if not 1 < data.shape[mode] <= _MOST_COLUMNS or (batch := data.all_cells()) is None:
        return None
    weights = unfold(batch.cell_weights, mode).T
    some = spread(len(weights), _MOST_ROWS)
    is_seen = (weights[some] > 0).cpu()
    values = data.unit.restore(unfold(batch.values, mode).T[some].cpu().double())
    table = np.ma.masked_array(values.numpy(), ~is_seen.numpy())
    precisions = 64 * torch.finfo(data.dtype).eps * abs(table).max(0).filled(0)
    scales = table.std(0).filled(0)
    varying = (scales > precisions).nonzero()[0]
    if len(varying) < 2:
        return None
    decimals = [*map(_decimals, (column.compressed() for column in table.T), precisions)]
    steps = precisions + [0 if n is None else 10.0**-n for n in decimals]
    standard = torch.from_numpy(((table - table.mean(0)) / scales).filled(0))
    marks = is_seen.double()
    covariance = learned_covariance(pairwise_covariance(standard, marks), standard, marks, 2)
    partials = covariance.inverse().abs().numpy()
    rules = []
    free = [*varying]
    for target in varying[np.argsort(-partials.diagonal()[varying])]:
        others = sorted((n for n in free if n != target), key=lambda n: -partials[target, n])
        if rule := _rule(table, target, others, scales, steps):
            rules.append(rule)
            free.remove(target)  # This keeps the rules independent.
    if not rules:
        return None
    coefficients, offsets, variances = map(list, zip(*rules, strict=True))
    floors = [0.0 if is_amount else None for is_amount in table.min(0).filled(-1) >= -precisions]
    return Rules(mode, coefficients, offsets, variances, scales.tolist(), decimals, floors)


def _decimals(values: Array, precision: float) -> int | None:
    possible = (n for n in range(_MOST_DECIMALS + 1) if 10.0**-n > 10 * precision)
    return next((n for n in possible if (abs(values.round(n) - values) <= precision).all()), None)


def _rule(
    table: Array, target: int, others: list[int], scales: Array, steps: Array
) -> tuple[list[float], float, float] | None:
    """Regress the target on as many of the first `others` as have enough complete rows.

    Return the coefficients, the offset and the residual variance, or None if the fit is not exact.
    """
    is_complete = np.logical_and.accumulate(~np.ma.getmaskarray(table)[:, [target, *others]], 1)
    count = int((is_complete.sum(0) >= np.arange(len(others) + 1) + _RESIDUAL_FREEDOM).sum()) - 1
    terms = np.array(others[: max(count, 0)], int)
    for _ in range(2):  # The second fit is without the terms that were not needed, on more rows.
        rows = np.ma.compress_rows(table[:, [target, *terms]])
        if not len(terms) or len(np.unique(rows[:, 0])) < _RESIDUAL_FREEDOM / 2:
            return None
        centred = (rows - rows.mean(0)) / scales[[target, *terms]]
        slopes = np.linalg.lstsq(centred[:, 1:], centred[:, 0], rcond=1e-4)[0]
        residual_variance = np.square(centred[:, 0] - centred[:, 1:] @ slopes).sum() / (
            len(rows) - len(terms)
        )
        coefficients = np.zeros(len(scales))
        coefficients[[target, *terms]] = np.r_[1, -slopes * scales[target] / scales[terms]]
        rounding = np.square(coefficients * steps / scales[target]).sum() / 12
        if residual_variance > min(_LOOSEST**2, _ROUNDING_MARGIN * rounding):
            return None
        offset = float(rows.mean(0) @ coefficients[[target, *terms]])
        terms = terms[abs(slopes) > 3 * residual_variance**0.5 + 1e-6]
    return coefficients.tolist(), offset, float(residual_variance * scales[target] ** 2)
