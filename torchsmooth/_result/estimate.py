"""The result of every estimator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._core.ties import NO_TIES
from torchsmooth._display import field_list, html_table, text_table
from torchsmooth._extras import require
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.settings import (
    Device,
    check_device,
    check_integer,
    check_mode,
)
from torchsmooth._inputs.tensors import Data
from torchsmooth._io.atomic import PathLike
from torchsmooth._report import candidate_header, candidate_rows
from torchsmooth._result.comparison import mean_squared_error
from torchsmooth._result.export import export
from torchsmooth._result.extending import extension
from torchsmooth._result.filling.gaps import Request
from torchsmooth._result.filling.objects import drawn_fits, filled
from torchsmooth._result.fit import Fit
from torchsmooth._result.lookup import averaged, is_strict
from torchsmooth._result.opening import cp_factors, function_at
from torchsmooth._result.saved.reading import read_saved
from torchsmooth._result.saved.writing import write_saved
from torchsmooth._result.stepping import forecast
from torchsmooth._result.top import held_cells, top_cells
from torchsmooth._result.views import (
    coordinates_frame,
    labelled_cells,
    long_frame,
    order_rows,
    summary_rows,
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Fit):
    """A denoised, completed tensor in compact form. Estimators return it; do not build one.

    Attributes:
        method: The estimator that made it.
        shape: The tensor's shape.
        order: The estimated ordering of each mode's indices. `order[a][p]` is the index of mode a
            at position p.
        groups: `groups[a][i]` is the block of index i of mode a. For `denoise` it is the cluster,
            unless block-wise fits have most of the weight in the blend.
        blocks: The number of groups of each mode.
        degree: The total degree of the polynomials.
        noise: The estimated standard deviation of the noise, in the data's unit.
        observed: The share of the cells that were observed.
        history: For `lse`, the mean squared residual of the best fit so far, step by step.
        converged: False if an iterative method ran out of steps, or one of its fits failed.
        soft_order: For `lse(soft=True)`, `soft_order[a][i, p]` is the weight of index i of mode a
            at position p. It takes the fitted function as known, and so is too sure to be read as
            a probability. It is None for a mode whose order was given.
        candidates: For `denoise`, the fits that it compared, best first.
        expected_error: For `denoise`, the mean squared error to expect against an unseen
            observation of a missing cell; None if no cell could be held out.
        likelihood: For `denoise`, the name of the likelihood that it used.
        outliers: For `denoise`, the (n, modes) indices of the cells that it left out as outliers.
        coordinates: For `denoise`, `coordinates[a]` holds a row of learned latent coordinates for
            each index of mode a, the most relevant first; None if all cells are equal.
    """

    @plain_arithmetic()
    def error(self, truth: Data, *, group: Any = None, unknown: str = "error") -> float:
        """Return the mean squared difference from `truth`, over its cells that are not NaN.

        `truth` is `Entries`, or a dense array of any kind, which is read slab by slab and shared
        among the ranks of `group`. Labelled data is matched by label; for `unknown`, see
        `predict_labels`.
        """
        return mean_squared_error(self, truth, group, is_strict(unknown))

    @plain_arithmetic()
    def extend(
        self, y_new: Data, mode: int | str = 0, mask: Data = None, covariates: Any = None
    ) -> "Estimate":
        """Denoise and complete new slices of one mode, from what this fit has learned.

        `y_new` has this fit's shape except along `mode`. Labelled data is matched by label. Nothing
        is refitted. In the returned estimate, a new slice has the group and the coordinates of the
        most similar fitted slice.

        If the mode is ordered, and the fit has more steps than a step has cells, the new slices are
        one window in time, as in `nn.SeriesDenoiser`. Otherwise no slice's result depends on the
        other new slices.

        If the fit had covariates of that mode, new slices with no observed cell are predicted from
        their `covariates`.

        Examples:
            >>> import torchsmooth as ts
            >>> y, signal, _ = ts.simulate(1, (40, 20, 20))
            >>> ts.borda(y[:35], 1, 2).extend(y[35:]).error(signal[35:]) < 0.005
            True
        """
        return extension(self, y_new, check_mode(mode, "mode", self.modes), mask, covariates)

    @plain_arithmetic()
    def forecast(self, steps: int, *, mode: int | str | None = None) -> "Estimate":
        """Return an estimate of the next steps of the ordered mode, with intervals and draws.

        Its labels continue the fit's dates or numbers. If several modes are ordered, name one with
        `mode`. To start from newer data without a new fit, use `extend(new).forecast(steps)`.

        Examples:
            >>> import torch, torchsmooth as ts
            >>> y = (torch.arange(210.0)[:, None] / 5 + torch.arange(3)).sin()
            >>> ts.denoise(y[:200], ordered=0, effort="quick").forecast(10).error(y[200:]) < 0.01
            True
        """
        return forecast(self, check_integer(steps, "steps", 1), self._time_mode(mode))

    def fill(
        self, y: Data, *, mark: bool = False, max_gap: int | None = None, categories: bool = False
    ) -> Any:
        """Return a copy of y, of the same type and layout, with its missing cells filled.

        Labelled data is matched by label. Where y's type or a table's column holds only whole
        numbers, the estimates are rounded. A pandas or polars DataFrame may be long or wide, and
        its other columns stay as they are. If `denoise` found an exact linear constraint among the
        variables, such as percentages that sum to 100, the result satisfies it.

        Args:
            mark: Give each column that had gaps a column of booleans, named like `age_filled`.
            max_gap: Do not fill runs of missing numbers longer than this. Runs are counted
                along the longest ordered mode, or else along times or the first mode. In a table
                with keys and dates, they are counted within each key's rows, by date.
            categories: Also fill the gaps of a DataFrame's text columns, with the likeliest value.
                Columns whose values seldom repeat, such as names, and dates stay as they are.

        Examples:
            >>> import numpy as np, torchsmooth as ts
            >>> y = np.array([[1.0, 2.0], [3.0, np.nan]])
            >>> ts.borda(y, 1, 0).fill(y).round(3)
            array([[1., 2.],
                   [3., 2.]])
        """
        longest = None if max_gap is None else check_integer(max_gap, "max_gap", 0)
        return filled(self, y, Request(mark, longest, categories, checks_rows=True))

    def imputations(self, y: Data, n: int, seed: int = 0) -> list[Any]:
        """Return n multiple imputations: copies of y with random draws in the missing cells.

        Each is filled as by `fill`, with one joint draw from `sample`. Analyse each copy, and pool
        the results by Rubin's rules.
        """
        self.fill(y)  # Only the estimate itself can tell whether these are the fitted rows.
        return [filled(each, y, Request()) for each in drawn_fits(self, n, seed)]

    def predict_labels(self, cells: Any, unknown: str = "error") -> Tensor:
        """Return the estimate at cells that are given by their labels.

        `cells` holds rows of one label per mode, or is a table with a column per mode. A label that
        the fit has not seen is an error by default. With `unknown="average"`, it gets the
        estimate's mean over that mode: an unseen user gets the film's mean over all users.
        """
        return averaged(self, labelled_cells(self, cells, is_strict(unknown)))

    def indices_of(self, cells: Any) -> Tensor:
        """Return the indices of cells that are given as for `predict_labels`.

        `interval`, `sample` and `write` take them. A label that the fit has not seen is an error.
        """
        return torch.from_numpy(labelled_cells(self, cells)).to(self.device)

    @plain_arithmetic()
    def top(self, n: int, per: int | str | None = 0, without: Data = None) -> Entries:
        """Return the highest cells: for each index of the mode `per` in turn its n, best first.

        With `per=None` they are the n highest of all. The tensor is scanned a slab at a time, so
        the memory follows the answer, and the time follows the number of cells.

        Args:
            without: Leave out the cells that this holds, and their symmetric images. They are its
                observed cells. If its absent cells are zeros, or it has no gap, they are those that
                are not zero. Labelled data is matched by label.

        Examples:
            >>> import numpy as np, torchsmooth as ts
            >>> y = np.array([[1, np.nan, np.nan], [2, 3, 4], [3, 4, np.nan]])
            >>> ts.borda(y, 1, 1).top(2, without=y).indices.tolist()
            [[0, 2], [0, 1], [2, 2]]
        """
        if len(self.shape) == 1:
            raise ValueError("top is for two or more modes; for a series, use to_tensor().topk(n)")
        count = check_integer(n, "n", 1)
        mode = None if per is None else check_mode(per, "per", self.modes)
        held = self.order[0].new_zeros(0, len(self.shape))
        held = held if without is None else held_cells(self, without)
        return top_cells(self, count, mode, held, NO_TIES, NO_TIES)

    def function(self, *points: Any) -> Tensor:
        """Evaluate the fitted function of `borda` or `lse`, at points of (0, 1] that broadcast.

        Give one coordinate per mode. The index at position i of d, counted from 1 along `order`,
        is at i / d. Gradients pass to the points.

        Examples:
            >>> import torchsmooth as ts
            >>> y = ts.simulate(lambda x, z: x + z, (30, 30), sigma=0.01).y
            >>> round(float(ts.borda(y, 1, 1).function(0.25, 0.5)), 2)
            0.75
        """
        return function_at(self, points)

    @property
    def factors(self) -> tuple[Tensor, list[Tensor]]:
        """The weights and the factors of `low_rank`, as TensorLy's `cp_to_tensor` takes them.

        The columns have the length 1, and the weights fall. If the fit added a constant, that is
        one more component than its rank.
        """
        return cp_factors(self)

    def to_xarray(self) -> Any:
        """Return the estimate as an xarray DataArray with the input's mode names and labels."""
        return self._labels.to_xarray(self.to_numpy(), self._labels.value_name())

    def to_frame(self) -> Any:
        """Return a long pandas DataFrame, with a column per mode and the column `estimate`."""
        return long_frame(self)

    def order_frame(self) -> Any:
        """Return `order` and `groups` as a DataFrame of mode, position, label and group."""
        header, *rows = order_rows(self)
        return require("pandas", "tables").DataFrame(rows, columns=header)

    def clusters_frame(self, n: int | None = None, mode: int | str = 0) -> Any:
        """Return `clusters` as a DataFrame with a row per label and the column `cluster`."""
        pandas = require("pandas", "tables")
        axis = check_mode(mode, "mode", self.modes)
        index = pandas.Index(self.labels[axis], name=self.modes[axis], tupleize_cols=False)
        return pandas.DataFrame({"cluster": self.clusters(n, axis).cpu().numpy()}, index)

    def coordinates_frame(self, mode: int | str) -> Any:
        """Return one mode's `coordinates` as a pandas DataFrame with a row per label."""
        return coordinates_frame(self, check_mode(mode, "mode", self.modes))

    def write(
        self,
        path: PathLike,
        indices: Any = None,
        *,
        interval: float | None = None,
        group: Any = None,
    ) -> None:
        """Write every cell, or those at `indices`, without building a large tensor in memory.

        The extension names the format: .npy, .npz, .pt or .nc for an array, and .csv, .tsv,
        .parquet or .tns for a list of cells. Only the lists can take `indices`. The file appears
        whole or not at all.

        `interval` is a level such as 0.9. It adds the interval's ends as `low` and `high`, in all
        formats but .npy, .pt and .tns.

        With a process `group`, every rank must call this, and each writes its share of one .npy
        file.
        """
        export(self, Path(path).expanduser(), indices, interval, group)

    def save(self, path: PathLike) -> None:
        """Store the estimate in its compact form, as an .npz that `load` opens."""
        write_saved(Path(path).expanduser(), vars(self))

    def _candidate_rows(self) -> list[tuple[object, ...]]:
        return candidate_rows(self.candidates, self._report) if self._report else []

    def __repr__(self) -> str:
        text = field_list(summary_rows(self))
        rows = [candidate_header(self._report), *self._candidate_rows()]
        return f"{text}\n\n{text_table(rows)}" if self.candidates else text

    def _repr_html_(self) -> str:
        header = candidate_header(self._report)
        table = html_table(self._candidate_rows(), header) if self.candidates else ""
        return html_table([*summary_rows(self), ("modes", ", ".join(self.modes))]) + table


def load(path: PathLike, *, device: Device = None) -> Estimate:
    """Open what `Estimate.save` wrote, on the CPU unless `device` says otherwise."""
    return Estimate(**read_saved(Path(path).expanduser(), check_device(device) or CPU))
