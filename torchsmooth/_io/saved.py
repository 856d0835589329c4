"""The saved form of an estimate: arrays in an .npz, described by one JSON header."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.terms import CP, Term, Tucker
from torchsmooth._inputs.modes import Array, Labels, label_array
from torchsmooth._io.atomic import check_output, replacing
from torchsmooth._io.limits import check_archive

VERSION = 1
HEADER_KEY = "torchsmooth_estimate"
_PLAIN_FIELDS = ("method", "degree", "noise", "observed", "converged")
_TUPLE_FIELDS = ("shape", "blocks", "history", "candidates", "_bounds")


def json_array(content: Any) -> Array:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def pack_labels(labels: Labels, arrays: dict[str, Array]) -> dict[str, Any]:
    """Numbers and times go into `arrays`; other labels are returned as JSON values."""
    listed: list[Any] = []
    for mode, values in enumerate(labels.values):
        if values is not None and values.dtype != object:
            arrays[f"labels_{mode}"], values = values, None
        plain = (str, int, float, type(None))
        listed.append(
            None if values is None else [v if type(v) in plain else str(v) for v in values]
        )
    return {"modes": labels.names, "labels": listed}


def unpack_labels(
    header: Mapping[str, Any], arrays: Mapping[str, Array], shape: Sequence[int]
) -> Labels:
    values = [
        arrays.get(f"labels_{mode}") if listed is None else label_array(listed)
        for mode, listed in enumerate(header["labels"])
    ]
    _require(len(header["modes"]) == len(shape), "modes")
    _require(all(v is None or len(v) == n for v, n in zip(values, shape, strict=True)), "labels")
    return Labels.of_modes(header["modes"], values)


def write_saved(path: Path, fields: Mapping[str, Any]) -> None:
    check_output(path)
    tensors: dict[str, Tensor] = {}
    for name in ("order", "groups", "soft_order"):
        tensors |= {f"{name}_{a}": x for a, x in enumerate(fields[name] or ()) if x is not None}
    for number, term in enumerate(fields["_terms"]):
        if isinstance(term, Tucker):
            tensors[f"term_{number}_core"] = term.core
        for mode, factor in enumerate(term.factors):
            if isinstance(factor, BlockFactor):
                tensors[f"term_{number}_groups_{mode}"], factor = factor.groups, factor.values
            tensors[f"term_{number}_factor_{mode}"] = factor
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    header = {name.lstrip("_"): fields[name] for name in (*_PLAIN_FIELDS, *_TUPLE_FIELDS)}
    header |= {"version": VERSION, "terms": len(fields["_terms"])}
    header |= {"soft": fields["soft_order"] is not None, **pack_labels(fields["_labels"], arrays)}
    everything: dict[str, Any] = {**arrays, HEADER_KEY: json_array(header)}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **everything)


def read_saved(path: Path, device: torch.device) -> dict[str, Any]:
    """The fields of the estimate in the file."""
    with path.open("rb") as file:
        try:
            check_archive(path)
            with np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(archive[HEADER_KEY].tobytes())
                if (version := header["version"]) <= VERSION:
                    return _fields(header, dict(archive), device)
        except Exception as error:  # zipfile, zlib, NumPy and JSON each have their own
            raise ValueError(
                f"{path} is damaged or is not a saved estimate ({error}); "
                "copy it again, or use ts.read if it holds plain arrays"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this torchsmooth reads up to {VERSION}; "
        "upgrade torchsmooth"
    )


def _fields(
    header: dict[str, Any], arrays: dict[str, Array], device: torch.device
) -> dict[str, Any]:
    fields = {name: header[name] for name in _PLAIN_FIELDS}
    for name in _TUPLE_FIELDS:
        listed = header[name.lstrip("_")]
        fields[name] = None if listed is None else tuple(listed)
    shape = fields["shape"]
    wide = arrays["term_0_factor_0"].dtype == np.float64 and device.type != "mps"
    dtype = torch.float64 if wide else torch.float32

    def tensor(name: str, size: int | None = None, below: float = math.inf) -> Tensor:
        """Indices from 0 to `below` if that is given, and floats otherwise."""
        array, whole = arrays[name], below < math.inf
        _require(array.dtype.kind == ("i" if whole else "f") and size in (None, len(array)), name)
        _require(not whole or (array.ndim == 1 and 0 <= array.min() <= array.max() < below), name)
        return torch.from_numpy(array).to(device, torch.long if whole else dtype)

    def term(prefix: str) -> Term:
        values = [tensor(f"{prefix}_factor_{mode}", size) for mode, size in enumerate(shape)]
        _require(all(matrix.ndim == 2 for matrix in values), prefix)
        if f"{prefix}_core" not in arrays:
            _require(len({matrix.shape[1] for matrix in values}) == 1, prefix)
            return CP(tuple(values))
        core, factors = tensor(f"{prefix}_core"), list[Factor](values)
        for mode, matrix in enumerate(values):
            if (name := f"{prefix}_groups_{mode}") in arrays:
                blocks = core.shape[mode] // matrix.shape[1]
                factors[mode] = BlockFactor(tensor(name, len(matrix), blocks), matrix, blocks)
        _require(core.shape == tuple(factor.shape[1] for factor in factors), prefix)
        return Tucker(core, tuple(factors))

    for name in ("order", "groups"):
        fields[name] = tuple(tensor(f"{name}_{mode}", n, n) for mode, n in enumerate(shape))
    plans = (f"soft_order_{mode}" for mode in range(len(shape)))
    soft_order = tuple(tensor(name) if name in arrays else None for name in plans)
    return fields | {
        "dtype": dtype,
        "soft_order": soft_order if header["soft"] else None,
        "_terms": tuple(term(f"term_{number}") for number in range(header["terms"])),
        "_labels": unpack_labels(header, arrays, shape),
    }


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} do not fit its shape")
