"""What each process of test_ranks.py does. A failed assertion fails the launch."""

import errno
import os
import signal
import sys
import time

import numpy as np
import pytest
import reference
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from torchsmooth._cli import main
from torchsmooth._experiments.random_field import random_field


def same(actual, expected):
    assert_allclose(actual.to_numpy(), expected.to_numpy(), atol=1e-8, rtol=0)


class OwnRounding(TorchDispatchMode):
    """Each rank rounds its sums and products in its own way, and far worse than any device does."""

    def __init__(self):
        super().__init__()
        self.random = np.random.default_rng(dist.get_rank())

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name == "index_add_":
            order = torch.from_numpy(self.random.permutation(len(args[2]))).to(args[2].device)
            args = (*args[:2], args[2][order], args[3].index_select(args[1], order))
        result = operation(*args, **(kwargs or {}))
        if name in ("index_add_", "mm", "bmm") and result.is_floating_point():
            result.mul_(1 + 1e-6 * self.random.normal())
        return result


def rounded_apart(device):
    """Noise levels per slice, an outlier and heavy tails all bring decisions of their own."""
    rng = np.random.default_rng(0)
    signal = random_field((24, 14, 10), 1)[1]
    noise = 0.1 * rng.standard_t(4, signal.shape) * rng.lognormal(0, 0.6, (24, 1, 1))
    y = np.where(rng.random(signal.shape) < 0.2, np.nan, signal.numpy() + noise).astype("f4")
    y[3, 4, 5] = 999
    with OwnRounding():
        fit = ts.denoise(y, effort="quick", group=dist.group.WORLD, device=device)
    assert fit.error(signal) < 0.01
    answers = [None] * dist.get_world_size()
    dist.all_gather_object(answers, (fit.to_tensor().tolist(), str(fit)))
    assert all(answer == answers[0] for answer in answers)


def denoised(mesh, device):
    y, signal = (x.double().to(device) for x in random_field((16, 14, 2), 1, sigma=0.1))
    y[13, 3, 1], y[4, :, 0] = 999, torch.nan
    alone = ts.denoise(y, memory="3kB", effort="quick")
    for mode in (0, 2):  # in the second, one rank has no cell
        fit = ts.denoise(distribute_tensor(y, mesh, [Shard(mode)]), effort="quick")
        assert fit.outliers.tolist() == [[13, 3, 1]]
        assert fit.error(signal) == pytest.approx(alone.error(signal), rel=0.1)
        ends = [None] * dist.get_world_size()
        dist.all_gather_object(ends, fit.interval()[0].tolist())
        assert ends[0] == ends[-1]


def library():
    device = "cuda" if torch.cuda.device_count() >= int(os.environ["WORLD_SIZE"]) else "cpu"
    mesh = init_device_mesh(device, (int(os.environ["WORLD_SIZE"]),))
    y = torch.tensor(
        reference.noisy((11, 2, 14)) + 1e4 * np.arange(11)[:, None, None], device=device
    )
    holed = y.clone()
    holed[-2:, :, ::3] = torch.nan  # on the last rank only
    for data in (y, holed):
        expected = ts.borda(data, (2, 1, 2), 1)
        for mode in range(3):  # uneven shards, and in mode 1 an empty one
            sharded = distribute_tensor(data, mesh, [Shard(mode)])
            same(ts.borda(sharded, (2, 1, 2), 1), expected)
        same(ts.borda(data, (2, 1, 2), 1, group=dist.group.WORLD), expected)
    values, mask = (distribute_tensor(x, mesh, [Shard(0)]) for x in (y, ~holed.isnan()))
    same(ts.borda(values, (2, 1, 2), 1, mask=mask), expected)
    own = y.split([1, 7, 3])[dist.get_rank()]
    lopsided = DTensor.from_local(own, mesh, [Shard(0)], shape=y.shape, stride=y.stride())
    same(ts.borda(lopsided, 1, 1), ts.borda(y, 1, 1))

    drawn, signal, _ = ts.simulate_slabs(1, (10, 9, 8), dtype=torch.float64, device=device)
    fit = ts.borda(drawn, 2, 1, group=dist.group.WORLD)
    assert_allclose(fit.error(signal, group=dist.group.WORLD), ts.borda(drawn, 2, 1).error(signal))

    same(ts.borda(values, degree=1), ts.borda(y, degree=1))
    denoised(mesh, device)
    rounded_apart(device)

    holed[0, 0, 0] = torch.inf
    with pytest.raises(ValueError, match="infinity"):
        ts.denoise(distribute_tensor(holed, mesh, [Shard(0)]))
    with pytest.raises(ValueError, match="infinity"):
        ts.borda(distribute_tensor(holed, mesh, [Shard(0)]), 1, 1)
    with pytest.raises(ValueError, match="on rank 1, mask"):
        ts.borda(values, 1, 1, mask=torch.full(y.shape, 1 + (dist.get_rank() == 1)))
    for method in (ts.low_rank, ts.lse):
        with pytest.raises(ValueError, match="use denoise or borda"):
            method(values)
    with pytest.raises(ValueError, match="sharded along one mode"):
        ts.borda(distribute_tensor(y, mesh, [Replicate()]), 1, 1)
    with pytest.raises(ValueError, match="on rank 2, degree must be at least 0"):
        ts.borda(values, 1, -(dist.get_rank() == 2))
    with pytest.raises(ValueError, match="on rank 0, device 'nowhere'"):
        ts.borda(y, 1, 1, group=dist.group.WORLD, device=device if dist.get_rank() else "nowhere")
    same(ts.borda(values, 1, 1), ts.borda(y, 1, 1))  # the ranks are still in step
    dist.barrier()
    dist.destroy_process_group()


def die_while_writing():
    if os.environ["RANK"] == "0":
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
    sys.exit(main(sys.argv[2:]))


def fill_the_disk():
    def refuse(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if os.environ["RANK"] == "1":
        os.fsync = refuse
    sys.exit(main(sys.argv[2:]))


def hang_while_writing():
    if os.environ["RANK"] == "1":
        os.fsync = lambda _: time.sleep(600)
    sys.exit(main(sys.argv[2:]))


if __name__ == "__main__":
    faults = {"die": die_while_writing, "hang": hang_while_writing, "full": fill_the_disk}
    (faults | {"library": library, "plain": lambda: sys.exit(main(sys.argv[2:]))})[sys.argv[1]]()
