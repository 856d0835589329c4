"""Plain NumPy versions of the estimators, sharing no code with the package."""

import itertools
import math

import numpy as np


def scores(y):
    return [np.nanmean(np.moveaxis(y, a, 0).reshape(y.shape[a], -1), 1) for a in range(y.ndim)]


def block_sizes(size, blocks):
    return np.bincount([math.ceil(blocks * i / size) - 1 for i in range(1, size + 1)]).tolist()


def design(shape, degree):
    grids = np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")
    points = np.stack([grid.ravel() for grid in grids], 1)
    ranges = [range(min(degree + 1, n)) for n in shape]
    powers = [p for p in itertools.product(*ranges) if sum(p) <= degree]
    return np.stack([(points**p).prod(1) for p in powers], 1)


def regression(y, orders, sizes, degree):
    """One lstsq per block. NaN in the blocks whose cells do not determine the polynomial."""
    out = np.full(y.shape, np.nan)
    pieces = [
        np.split(np.asarray(o), np.cumsum(s)[:-1]) for o, s in zip(orders, sizes, strict=True)
    ]
    for block in itertools.product(*pieces):
        cells = y[np.ix_(*block)]
        matrix, seen = design(cells.shape, degree), ~np.isnan(cells.ravel())
        if seen.any() and np.linalg.matrix_rank(matrix[seen]) == matrix.shape[1]:
            coefficients = np.linalg.lstsq(matrix[seen], cells.ravel()[seen], rcond=None)[0]
            out[np.ix_(*block)] = (matrix @ coefficients).reshape(cells.shape)
    return out


def borda(y, sizes, degree):
    return regression(y, [np.argsort(s, kind="stable") for s in scores(y)], sizes, degree)


def noisy(shape, seed=0, missing=0.0):
    """A shuffled smooth tensor with noise, in float64."""
    rng = np.random.default_rng(seed)
    x = np.meshgrid(*[rng.random(n) for n in shape], indexing="ij", sparse=True)
    y = np.sin(sum(x) / len(x) * 1.5) * 3 + math.prod(x) + 0.3 * rng.standard_normal(shape)
    y[rng.random(shape) < missing] = np.nan
    return y
