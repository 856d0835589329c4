"""Held-out cells, and each candidate's predictions of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_FEWEST_BOXES = 4  # fewer give no usable standard error


class HeldOut(NamedTuple):
    cells: Tensor
    values: Tensor  # on the working scale, like the weights
    weights: Tensor
    given_values: Tensor  # before any reweighting
    given_weights: Tensor
    kinds: Tensor  # 0 if scattered, or the number of the gap's shape
    boxes: Tensor  # a number in (0, 1), shared by the cells that were held out together
    depths: Tensor  # inside the fold's own gaps along time; 1 if there is no such mode
    supports: Tensor  # (n, modes): how many cells of each of its slices the fold's fit has seen
    predictions: Tensor  # a row per candidate

    def where(self, chosen: Tensor) -> "HeldOut":
        if len(rows := chosen.nonzero()[:, 0]) == len(chosen):
            return self
        return HeldOut._make([*(x[rows] for x in self[:-1]), self.predictions[:, rows]])

    def thinned(self, most: int) -> "HeldOut":
        """At most so many cells, taken at even steps."""
        step = math.ceil(len(self.values) / most)
        return HeldOut._make([*(x[::step] for x in self[:-1]), self.predictions[:, ::step]])

    @classmethod
    def joined(cls, parts: Sequence["HeldOut"]) -> "HeldOut":
        *columns, predictions = zip(*parts, strict=True)
        return cls._make([*map(torch.cat, columns), torch.cat(predictions, 1)])

    def groups(self, count: int) -> Tensor:
        """Assign the boxes to `count` groups. If there are too few boxes, cut them into pieces."""
        distinct, numbers = self.boxes.unique(return_inverse=True)
        if len(distinct) < _FEWEST_BOXES:  # pieces are not independent, but are all there is
            pieces = torch.arange(len(numbers), device=numbers.device) * 2 * _FEWEST_BOXES
            numbers = pieces // max(len(numbers), 1)
        return numbers % count

    def errors(self, predictions: Tensor) -> Tensor:
        """The weighted mean squared error of each row."""
        return (predictions - self.values).square_() @ self.weights / self.weights.sum()
