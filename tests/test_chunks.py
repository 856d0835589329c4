"""Chunks follow the device, and results do not."""

import torch
from torch.testing import assert_close

from torchsmooth._families.rows import search, training
from torchsmooth._families.rows.attention import Rows
from torchsmooth._result.extension import prior


def drawn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def test_nearest_rows_predicts_the_same_in_larger_steps(monkeypatch):
    values = drawn(600, 5)
    rows = Rows.of(values, (values.flip(0) > -1).float(), torch.eye(5))
    metric = training.metric_of(training.starting_parameters(torch.eye(5)))
    expected = search.all_predicted(metric, rows)
    monkeypatch.setattr(search, "work_factor", lambda _: 8)
    assert_close(search.all_predicted(metric, rows), expected)


def test_a_prior_is_the_same_when_its_slices_are_widened_in_parts(monkeypatch):
    arguments = drawn(30, 10, 12), torch.full((10, 12), 0.01), torch.zeros(2)
    expected = prior.slice_prior(*arguments)
    monkeypatch.setattr(prior, "_WIDE_CELLS", 1)
    assert_close(prior.slice_prior(*arguments), expected, rtol=1e-4, atol=1e-4)
