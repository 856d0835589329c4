"""What must hold for every use in `uses.py`. To try many: python tests/promises.py COUNT [FIRST]"""

import multiprocessing
import sys
import tempfile
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import uses
from scipy.stats import binom

import torchsmooth as ts
from torchsmooth._result.stepping import is_time

# A variable's 90% intervals must cover this much, unless chance can explain the shortfall.
LEAST_COVERAGE, BY_CHANCE = 0.8, 1e-3
WORSE_THAN_THE_MEAN = 1.3
WILD = 5  # times the range of a variable's values, beyond either end of it
DRAWS = 8
ALLOWED_SHARE = 0.01  # of many uses; the limits above are statistical


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def broken(seed):
    """Return a line for each promise that this use breaks."""
    use = uses.draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ts.UnderdeterminedWarning)
        try:
            fit = use.fit()
            return [line for promise in PROMISES for line in promise(use, fit, seed)]
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return [f"raises {error!r} in {Path(place.filename).name}:{place.lineno}"]


def _possible(use, values, what):
    """The values are finite and not wild, and they keep the bounds and the signs of amounts."""
    rows = zip(use.kinds, use.by_variable(values), use.by_variable(use.truth), strict=True)
    for kind, own, truth in rows:
        reach = WILD * np.ptp(truth)
        low, high = use.options.get("bounds", (truth.min() - reach, truth.max() + reach))
        slack = 1e-6 * abs(truth).max()
        if not (low - slack <= own.min() and own.max() <= high + slack):
            yield f"{what} of {kind} spans {own.min():.3g} to {own.max():.3g}"
        elif truth.min() >= 0 > own.min():
            yield f"{what} of {kind} is negative"


def _as_given(use, filled, what):
    yield from _possible(use, filled, what)
    if not np.array_equal(filled[~use.lost], use.y[~use.lost]):
        yield f"{what} changes observed cells"
    if (filled > use.options.get("below", np.inf) * (1 + 1e-6)).any():
        yield f"{what} exceeds a limit"
    for kind, own in zip(use.kinds, use.by_variable(filled), strict=True):
        if kind in uses.WHOLE and what == "a draw" and (own % 1).any():
            yield f"{what} of {kind} is not whole"


def _gaps_of(use, *tensors):
    """For each variable, its kind, its observed values, and its gaps' entries of each tensor."""
    columns = map(use.by_variable, (use.lost, use.truth, *tensors))
    for kind, lost, truth, *rest in zip(use.kinds, *columns, strict=True):
        if lost.any():
            yield kind, truth[~lost], *(each[lost] for each in (truth, *rest))


def fills(use, fit, seed):
    y = use.packed(use.y)
    yield from _possible(use, fit.to_numpy(), "the estimate")
    yield from _as_given(use, use.unpacked(fit.fill(y)), "the fill")
    for kind, seen, truth, estimate in _gaps_of(use, fit.to_numpy()):
        plain = max(rms(truth - seen.mean()), seen.std())
        # A handful of gaps can favour either fill by chance.
        if (ratio := rms(estimate - truth) / plain) > WORSE_THAN_THE_MEAN + 1 / len(truth):
            yield f"the error of {kind} is {ratio:.3g} times its mean's"


def covers(use, fit, seed):
    low, high = (end.numpy() for end in fit.interval(0.9))
    yield from _possible(use, np.stack([low, high]), "an interval")
    if "trials" in use.options:  # The intervals are for the chances, which a use does not know.
        return
    for kind, _, truth, lows, highs in _gaps_of(use, low, high):
        inside = (lows <= truth) & (truth <= highs)
        if binom.cdf(inside.sum(), len(inside), LEAST_COVERAGE) < BY_CHANCE:
            yield f"the intervals of {kind} cover {inside.mean():.2f} of {len(inside)}"


def draws(use, fit, seed):
    copies = [use.unpacked(each) for each in fit.imputations(use.packed(use.y), DRAWS)]
    if "trials" in use.options:  # The draws are of chances.
        yield from _possible(use, np.stack(copies), "a draw")
        return
    yield from max(([*_as_given(use, copy, "a draw")] for copy in copies), key=len)
    for kind, seen, truth, *drawn in _gaps_of(use, *copies):
        spread = max(seen.std(), truth.std())
        if (off := abs(np.mean(drawn) - truth.mean()) / spread) > 0.35 + 3 / len(truth) ** 0.5:
            yield f"the draws of {kind} are {off:.2f} deviations off"
        zeros = np.mean(np.equal(drawn, 0)) - np.mean(truth == 0)
        if abs(zeros) > 0.15 + 1.5 / len(truth) ** 0.5:
            yield f"the share of zeros in the draws of {kind} is off by {zeros:.2f}"


def extends(use, fit, seed):
    if use.new is None:
        return
    new = use.packed(use.new)
    extended = fit.extend(new)
    yield from _possible(use, extended.to_numpy(), "a new slice")
    yield from _possible(use, use.unpacked(extended.fill(new)), "a new slice's fill")
    yield from _possible(use, torch.stack(extended.interval(0.9)), "a new slice's interval")
    yield from _differences(use, _saved(extended), extended, 0, "saving new slices")
    layer = ts.nn.SeriesDenoiser(fit, mode=0) if is_time(fit, 0) else ts.nn.FrozenDenoiser(fit)
    if is_time(fit, 0) and len(layer.noise) > 1:  # Here extend also joins the groups of channels.
        return
    frozen = layer(torch.from_numpy(use.new.astype(use.dtype)))
    yield from _differences(use, frozen, extended, 0.01, "freezing")


def saves(use, fit, seed):
    loaded = _saved(fit)
    yield from _differences(use, loaded, fit, 0, "saving")
    if not torch.equal(loaded.sample(1), fit.sample(1)):
        yield "saving changes the draws"
    clusters = fit.clusters()
    if clusters.shape != fit.shape[:1] or not torch.equal(loaded.clusters(), clusters):
        yield "saving changes the clusters"


def keeps_its_ties(use, fit, seed):
    if not (use.options.get("symmetric") or "skew" in use.options):
        return
    low, high = fit.interval(0.9)
    pairs = {"the estimate": [fit.to_tensor()] * 2, "a draw": [fit.sample(1)[0]] * 2}
    pairs["an interval"] = (low, high) if "skew" in use.options else (low, low)
    for what, (own, other) in pairs.items():
        image = other.transpose(0, 1)
        total = float(use.kinds == ["binary"])
        misses = own + image - total if "skew" in use.options else own - image
        if misses.abs().max() > 1e-6 * total:
            yield f"{what} differs from its mirror image"


def ignores_the_form(use, fit, seed):
    """One twin per use, since each takes a fit. Its variables are named if the first had any."""
    rng = np.random.default_rng([seed, 1])
    change = rng.choice(["the container", "the precision", "the unit"])
    twin = use
    if change == "the container":
        twin = replace(use, container=rng.choice(uses.CONTAINERS[use.layout]))
    if change == "the precision":
        twin = replace(use, dtype=np.float64 if use.dtype is np.float32 else np.float32)
    factors = uses.units(rng, use.kinds) if change == "the unit" else 1
    if "bounds" in use.options:
        twin = uses._with(twin, bounds=tuple(np.multiply(use.options["bounds"], factors)))
    other = twin.in_units(factors).fit().to_numpy() / factors
    for kind, seen, truth, first, second in _gaps_of(use, fit.to_numpy(), other):
        # Another choice among nearly equal fits may move an estimate by a part of its error.
        error = max(rms(first - truth), 0.2 * seen.std())
        if (moved := rms(first - second) / error) > 0.7 + 1 / len(truth):
            yield f"{change} moves {kind} by {moved:.2f} of its error"


def _saved(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.npz")
        return ts.load(path)


def _differences(use, first, second, share, what):
    differences = abs(use.by_variable(first) - use.by_variable(second)).max(1)
    if not (differences <= share * use.by_variable(use.truth).std(1)).all():
        yield f"{what} changes the estimate"


PROMISES = [fills, covers, draws, extends, saves, keeps_its_ties, ignores_the_form]


def main(count, first=0):
    seeds = range(first, first + count)
    failures = 0
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, torch.set_num_threads, [1]) as pool:
        for seed, lines in zip(seeds, pool.map(broken, seeds), strict=True):
            if lines:
                failures += 1
                print(seed, uses.draw(seed), *(f"\n    {line}" for line in lines), flush=True)
    print(f"{failures} of {count} uses broke a promise")
    return failures > ALLOWED_SHARE * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
