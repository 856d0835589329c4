"""How work meets the cores: one thread for each operation, and workers for tiles and parts."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsmooth as ts
from torchsmooth._core import cores
from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._experiments.own_method import OwnMethod

THREADS = 3
PATIENCE = 20  # seconds, after which a thread that waits for another gives up
Y = ts.simulate(4, (14, 12, 10), missing=0.2).y
BATCH = ts.simulate(4, (6, 5, 4), missing=0.1, replicates=6, dtype=torch.float64).y


@pytest.fixture(autouse=True)
def several_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(THREADS)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def handed_out(monkeypatch):
    """Make small inputs count as large, and list each time that work goes to the workers."""
    for module in ("_sources.grid", "_sources.dense", "_core.contraction", "_experiments.drawing"):
        monkeypatch.setattr(f"torchsmooth.{module}.tile_cells", lambda _: 1200)
    monkeypatch.setattr("torchsmooth._core.chunks._PART_CELLS", 200)
    monkeypatch.setattr("torchsmooth._denoise.validation._SHARED_CELLS", 100)
    calls = []
    original = cores._handed_out
    monkeypatch.setattr(cores, "_handed_out", lambda *x: calls.append(x[0]) or original(*x))
    return calls


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def modes():
    return torch.get_num_threads(), torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")


def test_items_run_at_once_on_one_thread_each_and_return_in_order():
    all_here = threading.Barrier(THREADS, timeout=PATIENCE)

    def work(item):
        all_here.wait()
        return item, *modes()

    with torch.autocast("cpu"), plain_arithmetic():
        assert modes() == (1, False, False)
        results = list(cores.in_parallel(work, range(4 * THREADS), CPU))
    assert results == [(item, 1, False, False) for item in range(4 * THREADS)]


def test_there_are_no_workers_with_one_thread_or_for_an_accelerator():
    def threads_used(device):
        with plain_arithmetic():
            return set(cores.in_parallel(lambda _: threading.get_ident(), range(5), device))

    assert threads_used(torch.device("cuda")) == {threading.get_ident()}
    torch.set_num_threads(1)
    assert threads_used(CPU) == {threading.get_ident()}


def searched_slabs():
    return ts.denoise(ts.simulate_slabs(4, (14, 12, 10)).y, memory="40kB", effort="quick")


CALLS = {
    "denoise": lambda: ts.denoise(Y, effort="quick").to_tensor(),
    "folds": lambda: ts.denoise(Y[:7, :6, :5]).to_tensor(),
    "streamed": lambda: searched_slabs().to_tensor(),
    "borda": lambda: ts.borda(Y, 2, 1).to_tensor(),
    "lse": lambda: ts.lse(Y, 2, 1, restarts=0).to_tensor(),
    "simulate": lambda: ts.simulate(4, (14, 12, 10)).y,
    "layer": lambda: ts.nn.SmoothDenoiser((1, 1, 1), 1, search=True)(BATCH),
}


@pytest.mark.parametrize("name", CALLS)
def test_workers_change_no_digit(name, handed_out):
    with torch.inference_mode():
        shared = CALLS[name]()
    assert handed_out
    assert torch.get_num_threads() == THREADS
    torch.set_num_threads(1)
    assert torch.equal(CALLS[name](), shared)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_callers_modes_survive_an_error_in_a_worker(error, handed_out):
    def failing(*_):
        raise error

    running = threading.active_count()
    with torch.autocast("cpu"):
        with pytest.raises(error):
            ts.simulate(failing, (14, 12, 10))
        assert modes() == (THREADS, True, True)
    assert handed_out
    assert threading.active_count() <= running


def test_a_fit_leaves_the_threads_that_start_meanwhile_alone():
    def fit():
        return ts.borda(Y).to_tensor(), torch.get_num_threads()

    expected = fit()[0]
    with plain_arithmetic(), ThreadPoolExecutor(2) as pool:
        assert in_new_thread(torch.get_num_threads) == THREADS
        for found, threads in [each.result() for each in (pool.submit(fit), pool.submit(fit))]:
            assert torch.equal(found, expected)
            assert threads == THREADS
    assert torch.get_num_threads() == in_new_thread(torch.get_num_threads) == THREADS


def test_numpys_threads_are_held_until_the_last_fit_ends():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    blas = threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")

    def counts():
        return {library["num_threads"] for library in blas.info()}

    if not counts():
        pytest.skip("it needs a NumPy with OpenBLAS")
    with blas.limit(limits=2):
        with plain_arithmetic():
            in_new_thread(lambda: ts.borda(Y, 1, 1))
            assert counts() == {1}
            with cores.callers_threads():
                assert counts() == {2}
            assert counts() == {1}
        assert counts() == {2}


def test_a_build_that_hides_its_libraries_still_gets_one_thread(monkeypatch):
    monkeypatch.setattr(cores, "_SETTERS", [])
    with plain_arithmetic():
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == THREADS


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_workers():
    def share():
        assert list(cores.in_parallel(abs, range(9), CPU)) == list(range(9))

    with plain_arithmetic():
        share()
        child = multiprocessing.get_context("fork").Process(target=share, daemon=True)
        child.start()
        child.join(PATIENCE)
    assert child.exitcode == 0


def test_a_users_estimator_keeps_the_threads():
    method = OwnMethod("own", lambda y: torch.full_like(y, torch.get_num_threads()))
    with plain_arithmetic():
        assert method.estimate(Y, {}, False, 0).unique().tolist() == [THREADS]
        assert torch.get_num_threads() == 1


def test_a_users_model_is_called_by_one_worker_at_a_time(handed_out):
    inside = threading.Lock()

    def model(x, y, z):
        assert inside.acquire(blocking=False)
        threading.Event().wait(0.002)
        inside.release()
        return x + y + z

    assert ts.simulate(model, (14, 12, 10)).signal.max() == 3
    assert handed_out


def test_a_cached_value_is_computed_once_and_blocks_no_other_instance():
    class Node:
        def __init__(self, child=None):
            self.child = child
            self.runs = 0

        @cached_property
        def depth(self):
            self.runs += 1
            threading.Event().wait(0.01)
            if self.child is None:
                return 0
            return 1 + max(cores.in_parallel(lambda _: self.child.depth, range(THREADS), CPU))

    root = Node(Node())
    with plain_arithmetic():
        assert root.depth == 1
    assert (root.runs, root.child.runs) == (1, 1)


LAYERS = {
    "soft": lambda: ts.nn.SmoothDenoiser((1, 1, 1), 1, 0.1),
    "learned": lambda: ts.nn.LearnedOrderDenoiser((6, 5, 4), 1, 1, ordered=1).double(),
    "frozen": lambda: ts.nn.FrozenDenoiser(ts.low_rank(BATCH, 2)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_parts_of_a_batch_give_the_derivatives_of_the_whole(name, handed_out, monkeypatch):
    layer = LAYERS[name]()
    mask = torch.arange(4) > 0

    def derivatives():
        y = BATCH.nan_to_num().view(2, 3, 6, 5, 4).requires_grad_()
        inputs = [y, *layer.parameters()]
        loss = layer(y, mask).square().sum()
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        (kept,) = torch.autograd.grad(loss, y, create_graph=True)
        second = torch.autograd.grad(kept.square().sum(), y)
        checkpoint(layer, y, mask, use_reentrant=False).square().sum().backward()
        return *first, *second, y.grad

    in_parts = derivatives()
    assert handed_out or name == "frozen"
    monkeypatch.setattr("torchsmooth.nn._parts.can_share", lambda _: False)
    assert_close(in_parts, derivatives())


def test_a_layers_backward_pass_runs_on_one_thread(monkeypatch):
    seen = []
    layer = ts.nn.SmoothDenoiser((1, 1, 1), 1)

    def watched(y, mask):
        y = y * 1
        y.register_hook(lambda _: seen.append(torch.get_num_threads()))
        return y

    monkeypatch.setattr(layer, "_denoised", watched)
    layer(BATCH.clone().requires_grad_()).sum().backward()
    assert (seen, torch.get_num_threads()) == ([1], THREADS)


def test_forward_and_vectorised_derivatives_pass_through_a_layer(handed_out):
    layer = ts.nn.SmoothDenoiser((1, 1, 1), 1)
    y = BATCH.nan_to_num()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(y, y))).tangent
    assert_close(tangent, layer(y))  # Under fixed orders the fit is linear.
    jacobian = torch.autograd.functional.jacobian(lambda y: layer(y)[:, 0, 0, 0], y, vectorize=True)
    assert_close((jacobian * y).flatten(1).sum(1), layer(y)[:, 0, 0, 0])
