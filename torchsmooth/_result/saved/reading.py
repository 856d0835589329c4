"""Read an estimate's fields from a file of any version."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.atoms import Atoms
from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.censoring import Censored, Truncated
from torchsmooth._core.dependence import Dependence
from torchsmooth._core.links import LINKS, Response
from torchsmooth._core.ranges import Ranges
from torchsmooth._core.rules import Rules
from torchsmooth._core.runtime import moved, widest_float
from torchsmooth._core.spread import SCALES, STEPS, Spread
from torchsmooth._core.surface import LinearRule, Part, Region, Rule, Surface
from torchsmooth._core.terms import CP, Term, Tucker
from torchsmooth._core.ties import Ties
from torchsmooth._denoise.intervals.error_laws import LAWS, RowLaw, SeriesLaw, WalkLaw
from torchsmooth._families.paths.hyper_rule import HyperRule
from torchsmooth._families.paths.layer_rule import LayerRule
from torchsmooth._families.paths.rule import PathRule
from torchsmooth._families.process.listed.windows import Windows
from torchsmooth._families.rows.known import Kept, KnownRows
from torchsmooth._families.time.kalman import posterior
from torchsmooth._families.time.state_space import StateSpace
from torchsmooth._inputs.covariates import Covariates
from torchsmooth._inputs.modes import Array
from torchsmooth._io.limits import check_archive
from torchsmooth._io.stored_labels import HEADER_KEY, Header, check_part, unpack_labels
from torchsmooth._report import Candidate, Report
from torchsmooth._result.old_text import recovered
from torchsmooth._result.saved.format import PLAIN_FIELDS, SPREAD_TABLES, TUPLE_FIELDS, VERSION

_RULES: dict[str, Callable[..., Rule]] = {
    PathRule.kind: PathRule.from_arrays,
    LayerRule.kind: LayerRule.from_arrays,
    HyperRule.kind: HyperRule.from_arrays,
    Windows.kind: Windows.from_arrays,
}


def read_saved(path: Path, device: torch.device) -> dict[str, Any]:
    """Return the fields of the estimate in the file."""
    with path.open("rb") as file:
        try:
            check_archive(path)
            with np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(archive[HEADER_KEY].tobytes())
                if (version := header["version"]) <= VERSION:
                    header = _from_version_1(header) if version == 1 else header
                    return _Reader(header, dict(archive), device).fields()
        except Exception as error:  # zipfile, zlib, NumPy and JSON each raise their own errors.
            raise ValueError(
                f"{path} is damaged or is not a saved estimate ({error}); "
                "copy it again, or use ts.read if it holds plain arrays"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this torchsmooth reads up to {VERSION}; "
        "upgrade torchsmooth"
    )


def _from_version_1(header: Header) -> Header:
    """Upgrade a version 1 header, which held one plain sum of terms and knew two families."""
    families = ["smooth" if candidate[1] else "low-rank" for candidate in header["candidates"]]
    return header | {
        "parts": [{"terms": header["terms"], "link": "identity", "shares": [1.0]}],
        "regions": [],
        "report": {"families": families} if families else None,
        "responses": [Response()],
        "expected_error": None,
        "likelihood": None,
        "spread": None,
    }


class _Reader:
    """A reader that checks every array against the header, so that a damaged file fails early."""

    def __init__(self, header: Header, arrays: dict[str, Array], device: torch.device) -> None:
        self._header = header
        self._arrays = arrays
        self._device = device
        self._shape = tuple(header["shape"])
        if len(self._shape) == 1:  # A series is fitted as a matrix of one column.
            self._shape += (1,)
        is_wide = arrays["term_0_factor_0"].dtype == np.float64
        self._dtype = widest_float(device) if is_wide else torch.float32

    def fields(self) -> dict[str, Any]:
        header = self._header
        shape = tuple(self._header["shape"])
        fields = {name: header[name] for name in PLAIN_FIELDS}
        fields |= {n: None if header[n] is None else tuple(header[n]) for n in TUPLE_FIELDS}
        fields["order"] = tuple(self._indices(f"order_{a}", n, n) for a, n in enumerate(shape))
        # New slices have the numbers of the fitted groups, which can be more than they are.
        sizes = zip(shape, fields["blocks"] or shape, strict=True)
        fields["groups"] = tuple(
            self._indices(f"groups_{a}", n, max(n, count)) for a, (n, count) in enumerate(sizes)
        )
        plans = (f"soft_order_{mode}" for mode in range(len(shape)))
        soft_order = tuple(self._floats(name) if name in self._arrays else None for name in plans)
        if "outliers_0" in self._arrays:
            columns = [self._indices(f"outliers_{a}", None, n) for a, n in enumerate(shape)]
            fields["outliers"] = torch.stack(columns, 1)
        if "coordinates_0" in self._arrays:
            fields["coordinates"] = tuple(
                self._floats(f"coordinates_{a}", n) for a, n in enumerate(shape)
            )
        if "places" in self._arrays:
            fields["_places"] = self._indices("places", shape[0], 2 * shape[0]).cpu().numpy()
        if "recent" in self._arrays:
            (time,) = header["ordered"]
            steps, *step = self._arrays["recent"].shape
            others = [size for a, size in enumerate(self._shape) if a != time]
            check_part(0 < steps <= shape[time] and step == others, "recent steps")
            fields["_recent"] = self._floats("recent")
        if (edges := self._arrays.get("edges")) is not None:
            is_inside = ((edges >= 0) & (edges < min(shape))).all()
            check_part(edges.dtype.kind == "i" and edges.shape[1:] == (2,) and is_inside, "edges")
            fields["_edges"] = edges
        if (mode := header.get("neighbours")) is not None:
            known = KnownRows._make(self._floats(f"neighbours_{n}") for n in KnownRows._fields)
            check_part(known.fits(math.prod(shape) // shape[mode]), "neighbours")
            lookup = self._floats("lookup", 2) if "lookup" in self._arrays else None
            fields["_neighbours"] = Kept(mode, known, lookup)
        fields |= {
            "dtype": self._dtype,
            "soft_order": soft_order if header["soft"] else None,
            "candidates": tuple(Candidate(*candidate) for candidate in header["candidates"]),
            "_surface": self._surface(),
            "_spread": header["spread"] and self._spread(**header["spread"]),
            "_labels": unpack_labels(header, self._arrays, shape),
            "_covariates": {
                mode: Covariates(encoding, self._floats(f"covariates_{mode}", shape[mode]))
                for mode, encoding in header.get("covariates", ())
            },
            "_levels": header.get("levels", {}),
            "_ordered": tuple(header.get("ordered", ())),
            "_rules": Rules(*header["rules"]) if header.get("rules") else None,
            "_is_log1p": bool(header.get("log1p")),
            "_report": header["report"] and Report(**header["report"]),
        }
        if header["version"] < 5:
            return fields | recovered(header["method"], fields["_report"], fields["_labels"].names)
        check_part(header["variables"] in (None, *range(len(shape))), "variables")
        return fields | {"_variables": header["variables"], "_rank": header["rank"]}

    def _surface(self) -> Surface:
        numbered = enumerate(self._header["regions"])
        parts = []
        first = 0
        regions = [self._region(f"region_{number}", modes) for number, modes in numbered]
        for number, part in enumerate(self._header["parts"]):
            terms = tuple(self._term(f"term_{first + n}") for n in range(part["terms"]))
            check_part(part["link"] in LINKS, "links")
            check_part(len(part["shares"]) == len(regions) + 1, "shares")
            rule = self._rule(part["rule"], f"rule_{number}_") if part.get("rule") else None
            parts.append(Part(terms, part["link"], tuple(part["shares"]), rule))
            first += len(terms)
        responses = tuple(Response(name, tuple(given)) for name, given in self._header["responses"])
        check_part(len(responses) == len(regions) + 1, "responses")
        for response in responses:
            # This fails if the response is unknown or malformed.
            response(torch.zeros(1, device=self._device))
        bounds = self._header["bounds"]
        domain = None
        if "domain" in self._arrays:
            domain = torch.from_numpy(self._arrays["domain"] != 0).to(self._device)
            check_part(
                all(n in (1, d) for n, d in zip(domain.shape, self._shape, strict=True)), "domain"
            )
        return Surface(
            tuple(parts),
            tuple(regions),
            bounds and (bounds[0], bounds[1]),
            responses,
            domain,
            self._ranges(),
            self._censored(),
            self._ties(**self._header.get("ties", {})),
        )

    def _ties(
        self, groups: Sequence[list[int]] = (), skew: Sequence[int] = (), total: float = 0.0
    ) -> Ties:
        ties = Ties(tuple(map(tuple, groups)), tuple(skew), float(total))
        owners = ties.owners(len(self._shape))
        is_sound = Ties.of_owners(owners).groups == ties.groups and ties.skew in ((), *ties.groups)
        check_part(is_sound and ties.shared(self._shape) == [*self._shape], "ties")
        return ties

    def _region(self, name: str, modes: list[int]) -> Region:
        sizes = tuple(self._shape[mode] for mode in modes)
        return Region(tuple(modes), sizes, self._indices(name, None, math.prod(sizes) + 1))

    def _rule(self, kind: str, prefix: str) -> Rule:
        own = {n.removeprefix(prefix): x for n, x in self._arrays.items() if n.startswith(prefix)}
        rule = _RULES[kind](own, self._shape)
        return rule.to(self._device, self._dtype) if isinstance(rule, LinearRule) else rule

    def _spread(
        self,
        scale: str,
        outlier_share: float,
        dependence: Header | None = None,
        growth: Header | None = None,
        law: Header | None = None,
        atoms: Header | None = None,
        pooled: bool = False,
        chance: bool = False,
    ) -> Spread:
        slices, leverages = map(self._per_mode, ("spread_slices", "spread_leverages"))
        tables = [self._floats(f"spread_{name}") for name in SPREAD_TABLES]
        regions = len(self._header["regions"]) + 1
        count = len(tables[0])
        shapes = [(count,), (regions, count), (regions, STEPS), (regions, 2)]
        is_whole = [table.shape for table in tables] == shapes and count > 1
        check_part(is_whole and scale in SCALES and 0 <= outlier_share < 1, "intervals")
        knots, curves, quantiles, deviations = tables
        if dependence is None:
            # Version 2 stored none, so the variance that a gap adds is taken to be shared by its
            # cells.
            variances = (curves.mean(1).exp() * deviations[:, 0]).square()
            shares = tuple((1 - variances[0] / variances).nan_to_num().clamp(0, 1).tolist())
            ones = [torch.ones_like(each) for each in slices]
            joint = Dependence.within_gaps(ones, [(), *self._header["regions"]], shares)
        else:
            fitted, missing = map(self._per_mode, ("spread_fitted", "spread_missing"))
            separate = tuple(map(tuple, dependence["separate"]))
            shares = tuple(dependence["shares"])
            is_whole = len(separate) == len(shares) == regions and all(0 <= x <= 1 for x in shares)
            check_part(is_whole and all(root.ndim == 2 for root in (*fitted, *missing)), "draws")
            joint = Dependence(fitted, missing, separate, shares)
        horizon = None
        if growth:
            check_part(len(growth["powers"]) == regions, "intervals")
            horizon = self._region("spread_outages", growth["modes"]), tuple(growth["powers"])
        return Spread(
            scale,
            outlier_share,
            slices,
            leverages,
            knots,
            curves,
            quantiles,
            deviations,
            joint,
            horizon,
            None if law is None else (self._law(law, regions), tuple(law["powers"])),
            self._table("spread_factors") if "spread_factors" in self._arrays else None,
            None if atoms is None else self._atoms(atoms["mode"]),
            pooled,
            chance,
        )

    def _atoms(self, mode: int | None) -> Atoms:
        shape = (4, 2, self._variable_count(mode))
        check_part(self._arrays["spread_atoms"].shape == shape, "intervals")
        return Atoms(mode, *self._floats("spread_atoms"))

    def _variable_count(self, mode: int | None) -> int:
        return 1 if mode is None else self._shape[mode]

    def _law(self, header: Header, regions: int) -> RowLaw | WalkLaw | SeriesLaw:
        kind: Any = LAWS[header["kind"]]
        if kind is SeriesLaw:
            return self._series_law(header["mode"])
        # Times need more digits than the estimate has.
        names = (f"law_{name}" for name in kind._fields[2:])
        rest = (torch.from_numpy(self._arrays[name]) for name in names if name in self._arrays)
        law = kind(header["mode"], self._table("law_seen"), *(moved(x, self._device) for x in rest))
        check_part(
            len(header["powers"]) == regions and law.deviations().isfinite().all(), "intervals"
        )
        return law

    def _series_law(self, mode: int) -> SeriesLaw:
        model = StateSpace._make(self._floats(f"law_{name}") for name in StateSpace._fields)
        tables = self._table("law_seen"), self._table("law_sizes")
        law = SeriesLaw(mode, *tables, self._floats("law_ignorance"), model)
        # This fails unless the model's arrays suit one another, and the estimate.
        step = law.seen.movedim(mode, 0)[None, :1]
        check_part(posterior(model, step, False, False).shape[1:] == step.shape, "intervals")
        return law

    def _table(self, name: str) -> Tensor:
        check_part(self._arrays[name].shape == self._shape, name)
        return self._floats(name)

    def _ranges(self) -> Ranges | None:
        if "ranges" not in self._arrays:
            return None
        mode = self._header["ranges"]
        check_part(self._arrays["ranges"].shape == (3, self._variable_count(mode)), "ranges")
        return Ranges(mode, *self._floats("ranges"))

    def _censored(self) -> Censored | None:
        if (scale := self._header.get("censored")) is None:
            return None
        keys = self._indices("censored_keys", None, math.prod(self._shape))
        check_part(self._arrays["censored"].shape == (5, len(keys)) and scale in SCALES, "limits")
        means, *law = self._floats("censored")
        return Censored(keys, self._shape, means, Truncated(*law), scale)

    def _per_mode(self, prefix: str) -> tuple[Tensor, ...]:
        return tuple(self._floats(f"{prefix}_{mode}", n) for mode, n in enumerate(self._shape))

    def _term(self, prefix: str) -> Term:
        values = [self._floats(f"{prefix}_factor_{a}", n) for a, n in enumerate(self._shape)]
        check_part(all(matrix.ndim == 2 for matrix in values), prefix)
        if f"{prefix}_core" not in self._arrays:
            check_part(len({matrix.shape[1] for matrix in values}) == 1, prefix)
            return CP(tuple(values))
        core = self._floats(f"{prefix}_core")
        factors = list[Factor](values)
        for mode, matrix in enumerate(values):
            if (name := f"{prefix}_groups_{mode}") in self._arrays:
                blocks = core.shape[mode] // matrix.shape[1]
                groups = self._indices(name, len(matrix), blocks)
                factors[mode] = BlockFactor(groups, matrix, blocks)
        check_part(core.shape == tuple(factor.shape[1] for factor in factors), prefix)
        return Tucker(core, tuple(factors))

    def _floats(self, name: str, size: int | None = None) -> Tensor:
        array = self._arrays[name]
        check_part(array.dtype.kind == "f" and (size is None or size == len(array)), name)
        return torch.from_numpy(array).to(self._device, self._dtype)

    def _indices(self, name: str, size: int | None, below: int) -> Tensor:
        array = self._arrays[name]
        check_part(array.dtype.kind == "i" and array.ndim == 1 and size in (None, len(array)), name)
        check_part(((array >= 0) & (array < below)).all(), name)
        return torch.from_numpy(array).to(self._device, torch.long)
