"""Checks on the arguments that are not data."""

import math
import numbers
import operator
import re
from collections.abc import Collection, Sequence
from typing import Any

import torch

from torchsmooth._core.basis import Sizes, balanced_sizes
from torchsmooth._core.runtime import CPU
from torchsmooth._core.ties import Ties
from torchsmooth._inputs.modes import Labels, natural_order
from torchsmooth._warnings import warn

Blocks = int | Sequence[int | Sequence[int]]
Device = torch.device | str | int | None
Memory = int | str | None
Modes = Sequence[int | str] | int | str


def check_integer(value: Any, name: str, minimum: int | None = 0) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = operator.index(value)
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def check_number(value: Any, name: str, *, zero: bool = False) -> float:
    """Return a finite float that is positive, or non-negative if `zero` is allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, not {value!r}")
    return number


def check_bounds(bounds: Any) -> tuple[float | None, float | None]:
    if not is_sequence(bounds) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair like (0, None), in a sweep [[0, inf]], not {bounds!r}"
        )
    try:
        low, high = (
            open_end if end is None else float(end)
            for end, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise TypeError(f"bounds must hold numbers or None, not {bounds!r}") from None
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds!r}")
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def check_level(level: Any) -> float:
    if not check_number(level, "an interval's level") < 1:
        raise ValueError(f"an interval's level must be a share below 1, like 0.9, not {level!r}")
    return float(level)


def check_bytes(memory: Any) -> int | None:
    """Return a number of bytes, from a number or from text such as "500MB" or "2 GiB"."""
    if memory is None:
        return None
    if isinstance(memory, str):
        if not (parts := re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", memory.strip().lower())):
            raise ValueError(f"memory must be a size like '500MB' or '2GB', not {memory!r}")
        memory = float(parts[1]) * (1024 if parts[3] else 1000) ** " kmgt".index(parts[2] or " ")
    if check_number(memory, "memory") < 1000:
        raise ValueError(f"memory is in bytes, and {memory:g} is too few; give a size like '500MB'")
    return int(memory)


def check_choice(value: Any, name: str, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_device(device: Device) -> torch.device | None:
    if device is None:
        return None
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"device {device!r} cannot be used here ({reason}); "
            "use 'cpu', or install a PyTorch build for that device"
        ) from None


def is_sequence(value: Any) -> bool:
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def check_sizes(shape: Any) -> tuple[int, ...]:
    if not is_sequence(shape) or len(shape) < 2:
        raise ValueError(f"shape must list two or more sizes, like (30, 40, 50), not {shape!r}")
    return tuple(check_integer(size, "each size in shape", 1) for size in shape)


def check_region(region: Any, shape: Sequence[int]) -> tuple[slice, ...]:
    """Return one slice per mode, with explicit start and stop. Later modes may be omitted."""
    given = list(region) if isinstance(region, tuple | list) else [region]
    plain = all(isinstance(rows, slice) and rows.step in (None, 1) for rows in given)
    if not plain or len(given) > len(shape):
        raise ValueError(
            f"give up to {len(shape)} slices with no step, like [0:10, :], not {region!r}"
        )
    given += [slice(None)] * (len(shape) - len(given))
    bounds = [rows.indices(size) for rows, size in zip(given, shape, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop, _ in bounds)


def block_sizes(blocks: Any, shape: Sequence[int]) -> Sizes:
    """Return the sizes of each mode's blocks, from any of the three ways to give `blocks`."""
    per_mode = list(blocks) if is_sequence(blocks) else [blocks] * len(shape)
    if len(per_mode) != len(shape):
        raise ValueError(
            f"blocks has {len(per_mode)} entries but y has {len(shape)} modes; "
            "give one count, a count per mode, or a list of block sizes per mode"
        )
    return tuple(_mode_sizes(per_mode[mode], mode, size) for mode, size in enumerate(shape))


def block_count_or_sizes(sizes: tuple[int, ...]) -> int | tuple[int, ...]:
    """Return the number of a mode's blocks if they are balanced, and otherwise their sizes."""
    return len(sizes) if sizes == balanced_sizes(sum(sizes), len(sizes)) else sizes


def _mode_sizes(given: Any, mode: int, size: int) -> tuple[int, ...]:
    if is_sequence(given):
        sizes = tuple(check_integer(n, f"a block size in blocks[{mode}]", 1) for n in given)
        if sum(sizes) != size:
            raise ValueError(
                f"the block sizes in blocks[{mode}] add up to {sum(sizes)}, "
                f"but mode {mode} has {size} indices; make them add up to {size}"
            )
        return sizes
    count = check_integer(given, "blocks", 1)
    if count > size:
        raise ValueError(
            f"blocks asks for {count} blocks in mode {mode}, which has only {size} indices; "
            f"use at most {size} there, with a count per mode if the sizes differ"
        )
    return balanced_sizes(size, count)


def check_mode(mode: Any, name: str, names: Sequence[str]) -> int:
    """Return a mode's number, from its name or its number (negative counts from the end)."""
    if isinstance(mode, str):
        if mode not in names:
            raise ValueError(f"{name} names {mode!r}, which is no mode; use one of {list(names)}")
        return names.index(mode)
    number = check_integer(mode, name, None)
    if not -len(names) <= number < len(names):
        raise ValueError(
            f"{name} names mode {number}, but there are {len(names)} modes; "
            f"use 0 to {len(names) - 1}"
        )
    return number % len(names)


def _warn_if_alphabetical(labels: Labels, mode: int) -> None:
    """Warn about alphabetical sorting: pandas and xarray put t10 before t2, April before March."""
    values = labels.values[mode]
    texts = [] if values is None or values.dtype != object else [*map(str, values)]
    if texts and texts == sorted(texts) != (natural := [texts[n] for n in natural_order(texts)]):
        warn(
            f"mode {labels.names[mode]!r} is ordered, but its labels stand alphabetically, as "
            f"{', '.join(texts[:12])}, and not as {', '.join(natural[:12])}; make them numbers, "
            "dates or a pandas Categorical in the right order",
            UserWarning,
        )


def check_ordered(ordered: Any, labels: Labels, ties: Ties) -> tuple[int, ...]:
    names = labels.names
    listed = list(ordered) if is_sequence(ordered) else [ordered]
    modes = tuple(sorted({check_mode(mode, "ordered", names) for mode in listed}))
    for mode in set(modes) & set(labels.doubtful):
        raise ValueError(
            f"mode {names[mode]!r} is ordered, but in dates such as {labels.of(mode, 1)[0]!r} "
            "day and month cannot be told apart; write them as YYYY-MM-DD, or spell the month"
        )
    for mode in modes:
        _warn_if_alphabetical(labels, mode)
    for group in ties.groups:
        if 0 < len(set(group) & set(modes)) < len(group):
            raise ValueError(
                f"the tied modes {group} have one order, so ordered cannot list only some of "
                "them; list all modes of the tie or none"
            )
    return modes


def check_orders(
    given: Any, name: str, shape: Sequence[int], ties: Ties, fixed: Sequence[int]
) -> list[torch.Tensor]:
    """Return one permutation per mode, on the CPU."""
    if not is_sequence(given) or len(given) != len(shape) or not all(map(is_sequence, given)):
        raise ValueError(f"{name} must hold {len(shape)} orders, one per mode, like Estimate.order")
    orders = [order.tolist() if hasattr(order, "tolist") else list(order) for order in given]
    for mode, (order, size) in enumerate(zip(orders, shape, strict=True)):
        if (
            len(order) != size
            or any(isinstance(i, list) for i in order)
            or set(order) != set(range(size))
        ):
            raise ValueError(f"{name}[{mode}] must list each of 0 to {size - 1} once")
        if mode in fixed and order != list(range(size)):
            raise ValueError(f"mode {mode} is in ordered, so {name}[{mode}] must be range({size})")
        if order != orders[ties.of(mode)[0]]:
            raise ValueError(f"tied modes have one permutation; repeat one order in {name}")
    return [torch.tensor(order, dtype=torch.long, device=CPU) for order in orders]
