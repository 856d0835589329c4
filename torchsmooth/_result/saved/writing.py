"""Write an estimate's fields to a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor
from torchsmooth._core.spread import Spread
from torchsmooth._core.surface import Surface
from torchsmooth._core.terms import Tucker
from torchsmooth._denoise.intervals.error_laws import LAWS, RowLaw, SeriesLaw, WalkLaw
from torchsmooth._io.atomic import check_output, replacing
from torchsmooth._io.stored_labels import HEADER_KEY, Header, json_array, pack_labels
from torchsmooth._result.saved.format import PLAIN_FIELDS, SPREAD_TABLES, TUPLE_FIELDS, VERSION


def write_saved(path: Path, fields: Mapping[str, Any]) -> None:
    check_output(path)
    tensors: dict[str, Tensor] = {}
    for name in ("order", "groups", "soft_order", "coordinates"):
        tensors |= {f"{name}_{a}": x for a, x in enumerate(fields[name] or ()) if x is not None}
    if fields["outliers"] is not None:
        tensors |= {f"outliers_{a}": x for a, x in enumerate(fields["outliers"].T)}
    header = {name: fields[name] for name in (*PLAIN_FIELDS, *TUPLE_FIELDS)}
    header |= {"version": VERSION, "soft": fields["soft_order"] is not None}
    header |= {"log1p": fields["_is_log1p"]}
    header |= {"variables": fields["_variables"], "rank": fields["_rank"]}
    header |= {"report": fields["_report"] and fields["_report"]._asdict()}
    header |= {"covariates": [(a, each.encoding) for a, each in fields["_covariates"].items()]}
    tensors |= {f"covariates_{a}": each.matrix for a, each in fields["_covariates"].items()}
    if neighbours := fields["_neighbours"]:
        header["neighbours"] = neighbours.mode
        tensors |= {f"neighbours_{name}": x for name, x in neighbours.rows._asdict().items()}
        tensors |= {} if neighbours.lookup is None else {"lookup": neighbours.lookup}
    tensors |= {} if fields["_recent"] is None else {"recent": fields["_recent"]}
    header |= {"levels": fields["_levels"], "ordered": fields["_ordered"]}
    header |= {"rules": fields["_rules"]}
    header |= _pack_surface(fields["_surface"], tensors)
    header |= {"spread": fields["_spread"] and _pack_spread(fields["_spread"], tensors)}
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays |= {n: x for n in ("places", "edges") if (x := fields[f"_{n}"]) is not None}
    header |= pack_labels(fields["_labels"], arrays)
    arrays[HEADER_KEY] = json_array(header)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _pack_surface(surface: Surface, tensors: dict[str, Tensor]) -> Header:
    for number, term in enumerate(term for part in surface.parts for term in part.terms):
        if isinstance(term, Tucker):
            tensors[f"term_{number}_core"] = term.core
        for mode, factor in enumerate(term.factors):
            if isinstance(factor, BlockFactor):
                tensors[f"term_{number}_groups_{mode}"] = factor.groups
                factor = factor.values
            tensors[f"term_{number}_factor_{mode}"] = factor
    tensors |= {} if surface.domain is None else {"domain": surface.domain}
    tensors |= {f"region_{n}": region.edges for n, region in enumerate(surface.regions)}
    for number, part in enumerate(surface.parts):
        if part.rule:
            tensors |= {f"rule_{number}_{name}": x for name, x in part.rule.tensors().items()}
    if ranges := surface.ranges:
        tensors["ranges"] = torch.stack(ranges[1:])
    if censored := surface.censored:
        tensors["censored_keys"] = censored.keys
        tensors["censored"] = torch.stack([censored.means, *censored.law])
    return {
        "ranges": ranges and ranges.mode,
        "censored": censored and censored.scale,
        "parts": [
            vars(part) | {"terms": len(part.terms), "rule": part.rule and part.rule.kind}
            for part in surface.parts
        ],
        "regions": [region.modes for region in surface.regions],
        "bounds": surface.bounds,
        "ties": vars(surface.ties),
        "responses": surface.responses,
    }


def _pack_spread(spread: Spread, tensors: dict[str, Tensor]) -> Header:
    for name in ("slices", "leverages"):
        tensors |= {f"spread_{name}_{a}": x for a, x in enumerate(getattr(spread, name))}
    tensors |= {f"spread_{name}": getattr(spread, name) for name in SPREAD_TABLES}
    dependence = spread.dependence
    for name in ("fitted", "missing"):
        tensors |= {f"spread_{name}_{a}": x for a, x in enumerate(getattr(dependence, name))}
    joint = {"separate": dependence.separate, "shares": dependence.shares}
    growth = None
    if spread.horizon:
        outages, powers = spread.horizon
        tensors["spread_outages"] = outages.edges
        growth = {"modes": outages.modes, "powers": powers}
    numbers = {"scale": spread.scale, "outlier_share": spread.outlier_share, "growth": growth}
    tensors |= {} if spread.factors is None else {"spread_factors": spread.factors}
    law = None
    if spread.law:
        model, powers = spread.law
        assert isinstance(model, RowLaw | WalkLaw | SeriesLaw)
        kind = next(name for name, each in LAWS.items() if isinstance(model, each))
        law = {"kind": kind, "mode": model.mode, "powers": powers}
        fields = model._asdict() | (model.model._asdict() if isinstance(model, SeriesLaw) else {})
        tensors |= {f"law_{name}": x for name, x in fields.items() if isinstance(x, Tensor)}
    if spread.atoms:
        tensors["spread_atoms"] = torch.stack(spread.atoms[1:])
    atoms = spread.atoms and {"mode": spread.atoms.mode}
    flags = {"pooled": spread.is_pooled, "chance": spread.is_chance}
    return numbers | flags | {"dependence": joint, "law": law, "atoms": atoms}
