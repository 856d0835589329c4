"""Data as the user gave it, and the working forms that it can take."""

from abc import abstractmethod

from torch import Tensor

from torchsmooth._inputs.entries import Entries
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.source import Source


class Given(Source):
    """What `as_source` returns: a tensor, a list of cells, a file or the shards of ranks."""

    @abstractmethod
    def grid(self, method: str) -> Grid:
        """A dense working copy with mean 0, or an error that says why `method` gets none."""

    @abstractmethod
    def resident(self, method: str) -> Resident:
        """The form of these cells that is quickest to pass over many times, in this unit."""

    def few_entries(self) -> tuple[Entries, Tensor | None] | None:
        """The observed cells in row-major order, with their values and weights as they were given.

        The result is None unless the tensor is nearly empty, and all in this process's memory.
        """
        return None

    def for_passes(self) -> Resident:
        """As `resident`, but cells that do not fit in memory stay where they are."""
        return self.resident("denoise")


def as_grid(source: Source, method: str) -> Grid:
    """Return a dense working copy of a fold, whichever form its source gave it."""
    if isinstance(source, Given):
        return source.grid(method)
    if isinstance(source, Grid):
        return source.whole_copy()
    raise ValueError(f"{method} needs all of y in one memory; use denoise or borda")
