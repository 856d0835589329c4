"""A scikit-learn transformer. It needs the sklearn extra."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from torchsmooth._estimators.borda import borda
from torchsmooth._estimators.denoise import denoise
from torchsmooth._extras import require
from torchsmooth._inputs import settings
from torchsmooth._inputs.frames import as_pandas, frame_matrix, is_instance, is_polars, numbers
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.variables import Roles, frame_columns

__all__ = ["Denoiser"]

_base = require("sklearn.base", "sklearn")
_validation = require("sklearn.utils.validation", "sklearn")


class Denoiser(_base.OneToOneFeatureMixin, _base.TransformerMixin, _base.BaseEstimator):  # type: ignore[misc,name-defined]
    """Denoise and complete X as one tensor whose first mode is the samples.

    `transform` applies `Estimate.extend` to each row separately, and fits nothing. Its result is a
    continuous function of the row, whether or not `fit` saw that row. The joint fit of all rows is
    in `estimate_`. The text columns of a DataFrame are used in the fit and returned unchanged.

    If mode 0 is `ordered`, the rows are steps in time, and `transform` takes them as one window.
    A row's result then depends on those before and after it.

    Args:
        method: "auto" for `denoise`, or "borda".
        blocks: The blocks of `borda`, with the samples as mode 0.
        degree: The total degree of the polynomials of `borda`.
        sample_shape: The shape to give each row of a 2-D X; the output is flat again.
        ordered: The modes whose indices are already in the right order.
        seed: The random seed of `denoise`.
        fill: Leave the observed values as they are, and fill only the gaps.
        effort: How much work `denoise` spends on the fit.

    Attributes:
        estimate_: The `Estimate` of the X given to `fit`.

    Examples:
        >>> import numpy as np
        >>> from torchsmooth.sklearn import Denoiser
        >>> X = np.array([[1, 2, 3], [2, np.nan, 4], [3, 4, 5]])
        >>> Denoiser("borda", blocks=1, degree=1).fit_transform(X).round(6)[1]
        array([2., 3., 4.])
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        blocks: settings.Blocks | None = None,
        degree: int | None = None,
        sample_shape: Sequence[int] | None = None,
        ordered: settings.Modes = (),
        seed: int = 0,
        fill: bool = False,
        effort: str = "normal",
    ) -> None:
        self.method = method
        self.blocks = blocks
        self.degree = degree
        self.sample_shape = sample_shape
        self.ordered = ordered
        self.seed = seed
        self.fill = fill
        self.effort = effort

    def fit(self, X: Any, y: Any = None) -> Self:
        settings.check_choice(self.method, "method", ("auto", "borda"))
        if self.method == "auto" and (self.blocks is not None or self.degree is not None):
            raise ValueError("method='auto' chooses blocks and degree itself; use method='borda'")
        self._text_columns = _text_columns(as_pandas(X))
        array = self._checked(X, reset=True)
        if self.method == "auto":
            self.estimate_ = denoise(
                self._shaped(array, X), ordered=self.ordered, seed=self.seed, effort=self.effort
            )
        else:
            self.estimate_ = borda(
                self._shaped(array, X), self.blocks, self.degree, ordered=self.ordered
            )
        self._input_shape = array.shape
        return self

    def transform(self, X: Any) -> Any:
        _validation.check_is_fitted(self)
        array = self._checked(X, reset=False)
        if array.shape[1:] != self._input_shape[1:]:
            raise ValueError(
                f"X has samples of shape {array.shape[1:]}, but fit saw {self._input_shape[1:]}"
            )
        new = self.estimate_.extend(self._shaped(array, X))
        estimate = new.fill(array.reshape(new.shape)) if self.fill else new.to_numpy()
        estimate = estimate.astype(array.dtype).reshape(array.shape)
        if not self._text_columns:
            return estimate
        frame = as_pandas(X).copy()
        for column, values in zip(self._roles(frame).values, estimate.T, strict=True):
            frame.isetitem(column, values)
        return require("polars", "tables").from_pandas(frame) if is_polars(X) else frame

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack these.
        super().__setstate__({"fill": False, "effort": "normal", "_text_columns": []} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, reset: bool) -> Array:
        rules = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
        if not self._text_columns:
            return _validation.validate_data(self, X, reset=reset, allow_nd=True, **rules)
        frame = as_pandas(X)
        if not is_instance(frame, "pandas", "DataFrame") or self.sample_shape is not None:
            raise TypeError("with columns of text, X must be a DataFrame, and sample_shape None")
        _validation.validate_data(self, frame, reset=reset, skip_check_array=True)
        return _validation.check_array(
            numbers(frame.iloc[:, self._roles(frame).values], "X"), **rules
        )

    def _roles(self, frame: Any) -> Roles:
        return Roles(None, [n for n in range(frame.shape[1]) if n not in self._text_columns])

    def _shaped(self, array: Array, X: Any) -> Any:
        if self._text_columns:
            frame = as_pandas(X)
            return frame_matrix(frame, self._roles(frame), "X")
        if self.sample_shape is None:
            return array
        if np.prod(self.sample_shape) != array[0].size:
            raise ValueError(
                f"sample_shape {tuple(self.sample_shape)} does not hold the {array[0].size} "
                "values of a row of X; make its sizes multiply to that"
            )
        return array.reshape(len(array), *self.sample_shape)


def _text_columns(X: Any) -> list[int]:
    """Return a DataFrame's text columns. Numeric columns with a few words are rejected later."""
    found = []
    for column in range(X.shape[1]) if is_instance(X, "pandas", "DataFrame") else ():
        try:
            numbers(X.iloc[:, column], "X")
        except TypeError:
            if frame_columns(X.iloc[:, [column]])[0].is_text:
                found.append(column)
    return found
