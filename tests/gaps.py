"""Patterns of missing cells, each as a function of a shape and a generator."""

import numpy as np


def _boxes(shape, rng, lengths, share=0.3):
    grid = rng.random([-(-size // n) for size, n in zip(shape, lengths, strict=True)]) < share
    grid.flat[0], grid.flat[-1] = False, True
    return grid[np.ix_(*(np.arange(size) // n for size, n in zip(shape, lengths, strict=True)))]


def cells(shape, rng):
    return rng.random(shape) < 0.3


def most_cells(shape, rng):
    return rng.random(shape) < 0.85


def fibres(shape, rng):
    return _boxes(shape, rng, [1] * (len(shape) - 1) + [shape[-1]])


def slices(shape, rng):
    return _boxes(shape, rng, [1, *shape[1:]], 0.2)


def thin_slices(shape, rng):
    return slices(shape, rng) & (rng.random(shape) > 0.04)


def runs(shape, rng):
    longest = int(np.argmax(shape))
    return _boxes(shape, rng, [6 if mode == longest else 1 for mode in range(len(shape))])


def corner(shape, rng):
    return np.all(np.array(shape) // 2 <= np.indices(shape).T, -1).T


def mixture(shape, rng):
    return fibres(shape, rng) | slices(shape, rng) | (rng.random(shape) < 0.15)


PATTERNS = [cells, most_cells, fibres, slices, thin_slices, runs, corner, mixture]
