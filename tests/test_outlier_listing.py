"""The search for outliers lists a bounded number of cells, however large the tensor is."""

import numpy as np

import torchsmooth as ts
from torchsmooth._denoise.noise import outliers


def test_the_list_is_bounded_and_still_holds_the_outlier(monkeypatch):
    lengths = []

    def collected(parts, expected, collect=outliers.collected):
        columns = collect(parts, expected)
        lengths.append(len(columns[0]))
        return columns

    monkeypatch.setattr(outliers, "collected", collected)
    monkeypatch.setattr(outliers, "_LISTED_CELLS", 50)
    y = np.random.default_rng(0).normal(size=(30, 30, 30))
    y[3, 4, 5] = 100
    assert ts.denoise(y, effort="quick").outliers.tolist() == [[3, 4, 5]]
    assert 0 < max(lengths) < 100  # 1.2% of the cells, or 335, lie beyond 2.5 deviations.
