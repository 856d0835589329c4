"""The estimated function."""

import itertools
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._extras import require
from torchsmooth._graphon.inputs import mirrored, rising
from torchsmooth._graphon.saved import write_graphon
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import check_integer
from torchsmooth._inputs.tensors import Data, as_tensor
from torchsmooth._io.atomic import PathLike

_BYTES_PER_CELL = 24  # a probability, a random number, and their temporaries
_PIXELS = 200


class Graphon:
    """The result of `graphon`: the probability of an edge, given its vertices' coordinates.

    Attributes:
        coordinates: For each input graph, the posterior means of its vertices' coordinates, from 0
            to 1.
        order: The number of vertices in an edge.
    """

    def __init__(self, knots: Tensor, table: Tensor, coordinates: tuple[Tensor, ...]) -> None:
        self._knots = knots
        self._table = table
        self.coordinates = coordinates
        self.order = table.ndim

    def __repr__(self) -> str:
        graphs = len(self.coordinates)
        vertices = sum(map(len, self.coordinates))
        return f"Graphon(order={self.order}, graphs={graphs}, vertices={vertices})"

    def __call__(self, *coordinates: Data) -> Tensor:
        """Evaluate `w(u, v)` at numbers or arrays that broadcast.

        A hypergraph's function takes one coordinate per vertex of an edge, as in `w(u, v, t)`.
        """
        if len(coordinates) != self.order:
            raise TypeError(f"this graphon takes {self.order} coordinates, not {len(coordinates)}")
        points = [as_tensor(x, "a coordinate").to(self._table) for x in coordinates]
        if not all(((x >= 0) & (x <= 1)).all() for x in points):
            raise ValueError("every coordinate must be from 0 to 1; grid(n) gives a whole table")
        try:
            shape = torch.broadcast_shapes(*(x.shape for x in points))
        except RuntimeError:
            raise ValueError(
                f"coordinates of shapes {[tuple(x.shape) for x in points]} do not broadcast; "
                "use w(u[:, None], v) for all pairs"
            ) from None
        self._check_memory(math.prod(shape))
        total = self._table.new_zeros(shape)
        for corner in itertools.product(*map(self._brackets, points)):
            indices, weights = zip(*corner, strict=True)
            total += self._table[indices] * math.prod(weights)
        return total.clamp_(0, 1)

    def grid(self, n: int) -> Tensor:
        """Return the values at the midpoints of n equal intervals along each mode."""
        n = check_integer(n, "n", 1)
        self._check_memory(n**self.order)
        return self._outer((torch.arange(n, device=self._table.device) + 0.5) / n)

    def sample(self, n: int, seed: int = 0) -> Tensor:
        """Draw the 0/1 adjacency tensor of a new graph on n vertices, with no loops."""
        n = check_integer(n, "n", 1)
        device = self._table.device
        self._check_memory(n**self.order)
        generator = torch.Generator(device).manual_seed(check_integer(seed, "seed", None))
        chances = self._outer(self._table.new_empty(n).uniform_(generator=generator))
        edges = torch.bernoulli(chances, generator=generator).bool()
        return mirrored(edges & rising(n, self.order, device)).float()

    def plot(self, ax: Any = None) -> Any:
        """Draw a heat map, and return its axes. Coordinates after the second are held at 0.5."""
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        at = (torch.arange(_PIXELS, device=self._table.device) + 0.5) / _PIXELS
        values = self(at, at[:, None], *[0.5] * (self.order - 2)).cpu().numpy()
        image = ax.imshow(
            values, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=values.max() or 1
        )
        ax.figure.colorbar(image, ax=ax, label="probability of an edge")
        ax.set(xlabel="u", ylabel="v", title=f"w(u, v{', 0.5' * (self.order - 2)})")
        return ax

    def save(self, path: PathLike) -> None:
        """Write an .npz file that `load` opens."""
        write_graphon(Path(path).expanduser(), self._knots, self._table, self.coordinates)

    def _brackets(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the knots on either side of x, with their weights in a linear interpolation."""
        above = torch.bucketize(x.contiguous(), self._knots).clamp(1, len(self._knots) - 1)
        low = self._knots[above - 1]
        high = self._knots[above]
        share = ((x - low) / (high - low)).clamp(0, 1)
        return [(above - 1, 1 - share), (above, share)]

    @plain_arithmetic()
    def _outer(self, x: Tensor) -> Tensor:
        """Return the values at every combination of the points, interpolating mode by mode."""
        (below, rest), (above, share) = self._brackets(x.to(self._table))
        table = self._table
        for _ in range(self.order):
            table = (table[..., below] * rest + table[..., above] * share).movedim(-1, 0)
        return table.clamp(0, 1).contiguous()

    def _check_memory(self, cells: int) -> None:
        device = self._table.device
        check_memory(_BYTES_PER_CELL * cells, device, f"{cells:,} values", "ask for fewer")
