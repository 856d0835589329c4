import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import torchsmooth as ts

ot = optional("ot")


def scores(*shape, device="cpu"):
    return torch.tensor(np.random.default_rng(0).standard_normal(shape), device=device)


@pytest.mark.parametrize("temperature", [3, 0.5, 0.2])
def test_matches_pot(temperature, device):
    batch = scores(2, 3, 12, 12, device=device)
    plans = ts.sinkhorn(batch, temperature).flatten(0, 1).cpu()
    for plan, score in zip(plans, batch.flatten(0, 1).cpu().numpy(), strict=True):
        ones = np.ones(12)
        expected = ot.sinkhorn(ones, ones, -score, temperature, numItermax=10**5, stopThr=1e-12)
        assert_allclose(plan, expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "temperature"), [(1, 1e-9), (1e6, 1), (1e30, 1e-30)])
def test_a_tiny_temperature_gives_the_assignment(size, temperature, dtype, device):
    score = scores(30, 30)
    plan = ts.sinkhorn((size * score).to(device, dtype), temperature)
    assert plan.dtype == dtype
    assert_allclose(plan.cpu(), np.eye(30)[linear_sum_assignment(-score)[1]], atol=1e-6)


def test_row_and_column_offsets_change_nothing(device):
    score = scores(20, 20, device=device)
    shifted = score + 1e6 * score[:, :1] - 1e5 * score[0]
    assert_allclose(ts.sinkhorn(shifted, 0.1).cpu(), ts.sinkhorn(score, 0.1).cpu(), atol=1e-7)


def test_a_narrow_band_converges_in_few_steps(device):
    x = scores(300, device=device)
    plan = ts.sinkhorn(-((x[:, None] - x.sort().values) ** 2), 1e-3, max_iterations=40).cpu()
    assert_allclose(torch.stack([plan.sum(0), plan.sum(1)]), 1, atol=1e-10)


def test_forbidden_pairs_stay_empty():
    score = scores(5, 5).fill_diagonal_(-torch.inf).requires_grad_()
    plan = ts.sinkhorn(score, temperature := torch.tensor(0.5, requires_grad=True))
    plan.square().sum().backward()
    assert plan.diagonal().tolist() == [0] * 5
    assert temperature.grad.isfinite()
    assert score.grad.isfinite().all()


def test_it_warns_when_not_converged():
    with pytest.warns(ts.ConvergenceWarning, match="raise max_iterations"):
        assert ts.sinkhorn(scores(20, 20), 0.05, max_iterations=1).isfinite().all()


def test_gradients(device):
    inputs = [scores(2, 4, 4, device=device), torch.tensor(0.7, device=device).double()]
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(ts.sinkhorn, inputs)
    assert torch.autograd.gradgradcheck(ts.sinkhorn, inputs)


@pytest.mark.parametrize("score", [torch.zeros(4, 4), torch.full((4, 4), 3.0), 1e6 * torch.eye(4)])
def test_gradients_are_finite_on_degenerate_input(score):
    (ts.sinkhorn(score.requires_grad_(), 1e-3) * scores(4, 4)).sum().backward()
    assert score.grad.isfinite().all()


def test_backward_keeps_only_the_plan():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), id):
        ts.sinkhorn(scores(30, 30).requires_grad_(), 1e-3)
    assert saved == [900]


@pytest.mark.parametrize(
    ("score", "temperature", "message"),
    [
        (torch.ones(2, 3), 1, "square"),
        (torch.ones(2, 2), 0, "temperature must be finite and above 0"),
        (torch.ones(2, 2), torch.tensor(-1.0), "temperature above 0"),
        (torch.tensor([[0, torch.nan], [0, 0]]), 1, "NaN"),
        (torch.tensor([[0, -torch.inf]] * 2), 1, "whole row or column"),
    ],
)
def test_bad_input(score, temperature, message):
    with pytest.raises(ValueError, match=message):
        ts.sinkhorn(score, temperature)
