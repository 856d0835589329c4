"""The process's linear algebra, against dense references."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.eigenbasis import Eigenbasis
from torchsmooth._core.ties import Ties
from torchsmooth._families.process.design import Design
from torchsmooth._families.process.evidence import Covariance
from torchsmooth._families.process.posterior import NoiseVariances, Posterior
from torchsmooth._sources.boundary import as_source

NOISE = 0.3


def problem(shape, weighted, fibres=True):
    """The data, each mode's eigenbasis, and the dense covariance of all cells."""
    rng = np.random.default_rng(0)
    weights = (rng.random(shape) > 0.2) * (rng.random(shape) + 0.3 if weighted else 1.0)
    if fibres:
        weights[1, :, 2] = weights[:, 0, 0] = weights[2, 1] = 0
    data = as_source(rng.normal(size=shape), weights=weights).resident("test")
    design, bases, kernels = Design(data, Ties()), [], []
    for scales in design.scales:
        features = torch.tensor(rng.normal(size=(1, len(scales), 3)))
        covariance = Covariance.of(features, torch.tensor([[0.5]]).double())
        bases.append(Eigenbasis.of(covariance.columns[0], covariance.eigenvalues[0]))
        kernel = features[0] @ features[0].T + 0.5 * torch.eye(len(scales))
        kernels.append((kernel / scales / scales[:, None]).numpy())
    return (
        data,
        Posterior(design, bases, NoiseVariances(NOISE, NOISE)),
        functools.reduce(np.kron, kernels),
    )


def gain(data, covariance):
    weights = data.cell_weights.numpy().ravel()
    seen = weights > 0
    inner = covariance[seen][:, seen] + np.diag(NOISE / weights[seen])
    return covariance[:, seen] @ np.linalg.inv(inner), seen


@pytest.mark.parametrize("tile_cells", [1 << 21, 100])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_mean_is_the_dense_one(weighted, tile_cells, monkeypatch):
    monkeypatch.setattr("torchsmooth._sources.grid.tile_cells", lambda _: tile_cells)
    data, posterior, covariance = problem((6, 5, 3), weighted)
    mean, converged = posterior.mean([data.constant(1.0)], 200, 1e-16)
    matrix, seen = gain(data, covariance)
    assert converged
    assert_allclose(mean.to_tensor().ravel(), matrix @ data.values.ravel()[seen].numpy(), atol=1e-6)
    assert not posterior.mean([data.constant(1.0)], 2, 1e-16)[1]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_degrees_of_freedom_and_left_out_residuals_are_near_the_exact_ones(weighted):
    data, posterior, covariance = problem((9, 8, 7), weighted, fibres=False)
    matrix, seen = gain(data, covariance)
    leverages = np.diag(matrix[seen])
    assert posterior.freedom == pytest.approx(leverages.sum(), rel=0.03)
    (batch,) = data.batches()
    factors = 1 + posterior.uncertainty().inflation(batch)
    assert np.median(factors.numpy().ravel()[seen] * (1 - leverages)) == pytest.approx(1, abs=0.2)


def test_the_gradients_are_those_of_the_log_likelihood():
    rng = np.random.default_rng(0)
    features, own, columns, variances = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in (rng.normal(size=(7, 3)), [0.4], rng.normal(size=(7, 5)), rng.random(5) * 9)
    )
    kernel = features @ features.T + own * torch.eye(7)
    covariances = variances[:, None, None] * kernel + torch.eye(7)
    law = torch.distributions.MultivariateNormal(torch.zeros(7).double(), covariances)
    law.log_prob(columns.T).sum().backward()
    with torch.no_grad():
        covariance = Covariance.of(features[None], own[None])
        actual = covariance.gradients(columns[None], variances[None, None], torch.tensor([7]))
    for gradient, leaf in zip(actual, (features, own), strict=True):
        assert_allclose(gradient[0], leaf.grad, atol=1e-9)


@pytest.mark.parametrize("width", [2, 6])
def test_an_eigenbasis_is_orthogonal_and_starts_with_its_columns(width):
    columns = torch.linalg.qr(torch.tensor(np.random.default_rng(0).normal(size=(6, width)))).Q
    basis = Eigenbasis.of(3 * columns, torch.ones(width + 1))
    matrix = basis.synthesise(torch.eye(6).double(), 0)
    assert_allclose(basis.analyse(matrix, 0), np.eye(6), atol=1e-12)
    assert_allclose(matrix[:, :width].abs(), columns.abs(), atol=1e-12)
    x = torch.tensor([5.0, 3, 1, 1, 1, 1]).double()
    assert_allclose(basis.diagonal(x, 0), matrix.square() @ x)


def test_conjugate_gradients_say_whether_they_converged():
    rng = np.random.default_rng(0)
    root, target = torch.tensor(rng.normal(size=(8, 8))), torch.tensor(rng.normal(size=8))
    matrix = root @ root.T + torch.eye(8)
    solve = functools.partial(conjugate_gradients, matrix.mv, torch.clone, tolerance=1e-20)
    assert_allclose(solve(target, 20).x, np.linalg.solve(matrix, target))
    outcomes = solve(target, 20), solve(target, 2), solve(target * torch.nan, 20)
    assert [outcome.converged for outcome in outcomes] == [True, False, False]
