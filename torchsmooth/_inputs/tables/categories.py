"""The columns of a table that are not measurements: text, categories, keys and dates."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._inputs.modes import Array, label_array
from torchsmooth._inputs.tables.fields import MISSING_WORDS, as_label, tidied
from torchsmooth._inputs.times.timeline import timeline


class Categories(NamedTuple):
    """A categorical column. Row i has the level `levels[codes[i]]`, and the code -1 is missing."""

    levels: Array  # as the table holds them
    codes: Array

    @classmethod
    def of_series(cls, series: Any) -> "Categories":
        try:
            codes, levels = series.factorize()
        except TypeError:  # Lists and dictionaries have no hash, and form no groups.
            return cls(label_array([]), np.full(len(series), -1))
        return cls(label_array(list(levels)), codes)

    @classmethod
    def of_fields(cls, fields: Sequence[str], missing: Collection[str]) -> "Categories":
        """Encode a column of text. `missing` has the user's missing-value words, in lower case."""
        texts = {field: as_label(field) for field in dict.fromkeys(fields)}
        # "None" is a common answer, and NA is a country or a continent among two-letter codes.
        gaps = {*MISSING_WORDS} - {"none"}
        if len(texts) > 3 and all(len(x) == 2 and x.isupper() for x in texts.values() if x):
            gaps.remove("na")
        gaps.update(missing)
        levels = [text for text in dict.fromkeys(texts.values()) if text.lower() not in gaps]
        numbers = {level: number for number, level in enumerate(levels)}
        codes = np.array([numbers.get(texts[field], -1) for field in fields])
        return cls(label_array(levels), codes)

    @property
    def names(self) -> list[str]:
        """The levels as text, which is how the levels of two tables are matched."""
        # A gap turns a column of whole numbers into floats.
        levels = (int(x) if isinstance(x, float) and x.is_integer() else x for x in self.levels)
        return [tidied(str(level)) for level in levels]

    @property
    def repeats(self) -> bool:
        """Whether levels repeat enough to form groups, which names and free text do not."""
        counts = np.bincount(self.codes[self.codes >= 0])
        return bool(counts[counts > 1].sum() > counts.sum() / 4)

    @property
    def is_fillable(self) -> bool:
        """Whether the column has gaps and categories to fill them with. Dates do not count."""
        return bool((self.codes < 0).any()) and self.repeats and not timeline(self.levels)

    def times(self) -> Array | None:
        """Return each row's ticks since the earliest, or NaN; None if the levels are no times."""
        if len(self.levels) < 2 or (line := timeline(label_array(self.levels))) is None:
            return None
        instants = line.instants().astype(np.float64)
        return np.append(instants - instants.min(), np.nan)[self.codes]


Context = Mapping[str, Categories]  # by the column's name


class KeyedSeries(NamedTuple):
    """Rows that form a series for each key, as the visits of patients do."""

    dates: str  # the name of the column of times
    # Each row's place if the series are laid end to end, with an empty place between any two.
    places: Array


def keyed_series(context: Context) -> KeyedSeries | None:
    """Return the series of the finest key, if it tells apart the rows of each time."""
    dated = {name: found for name, x in context.items() if (found := x.times()) is not None}
    keys = [
        x for name, x in context.items() if name not in dated and x.repeats and len(x.levels) > 1
    ]
    if not (dated and keys):
        return None
    name, times = next(iter(dated.items()))
    codes = max(keys, key=lambda x: len(x.levels)).codes
    order = np.lexsort([times, codes])
    is_new_series = np.diff(codes[order], prepend=codes.min()) != 0
    if not (is_new_series[1:] | (np.diff(times[order]) != 0)).all():
        return None
    places = np.arange(len(order)) + is_new_series.cumsum()
    return KeyedSeries(name, places[order.argsort()])


def with_row_labels(context: Context, name: str, labels: Array | None) -> Context:
    """Add the row labels to the context as a categorical column, unless they are times.

    Even distinct labels can identify groups: new rows may hold one visit of each known patient.
    """
    if labels is None or timeline(labels):
        return context
    return {**context, name: Categories(labels, np.arange(len(labels)))}
