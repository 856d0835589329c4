"""The methods that a sweep can compare, and the checks on their settings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torchsmooth import baselines
from torchsmooth._estimators.borda import borda
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.low_rank import low_rank
from torchsmooth._estimators.lse import STARTS, lse
from torchsmooth._experiments.models import import_function, is_importable
from torchsmooth._experiments.own_method import OwnMethod
from torchsmooth._experiments.specs import Case, Table
from torchsmooth._families.family import EFFORTS
from torchsmooth._inputs import settings
from torchsmooth._inputs.ties import Symmetric, check_symmetric
from torchsmooth._likelihoods.likelihoods import LIKELIHOOD_NAMES
from torchsmooth._result.estimate import Estimate


class Method(NamedTuple):
    function: Callable[..., Estimate] | None
    keys: tuple[str, ...]  # the settings that a config may give
    needed: tuple[str, ...] = ()
    seeded: bool = True
    variants: tuple[str, ...] = ()

    def check(self, setting: Table, data: Case) -> None:
        shape = data.shape
        if missing := [key for key in self.needed if key not in setting]:
            raise ValueError(f"a method lacks {missing[0]}; add it")
        checks: dict[str, Callable[[Any], object]] = {
            "blocks": lambda value: settings.block_sizes(value, shape),
            "degree": lambda value: settings.check_integer(value, "degree"),
            "rank": lambda value: settings.check_integer(value, "rank", 1),
            "neighbours": lambda value: settings.check_integer(value, "neighbours", 1),
            "soft": lambda value: settings.check_choice(value, "soft", (False, True)),
            "relax": lambda value: settings.check_choice(value, "relax", (False, True)),
            "refine": lambda value: settings.check_choice(value, "refine", (False, True)),
            "start": lambda value: settings.check_choice(value, "start", STARTS),
            "restarts": lambda value: settings.check_integer(value, "restarts"),
            "symmetric": lambda value: check_symmetric(value, shape),
            "likelihood": lambda value: settings.check_choice(
                value, "likelihood", LIKELIHOOD_NAMES
            ),
            "effort": lambda value: settings.check_choice(value, "effort", EFFORTS),
            "bounds": settings.check_bounds,
            "mode": lambda value: settings.check_mode(value, "mode", [""] * len(shape)),
            "threshold": lambda value: settings.check_number(value, "threshold", zero=True),
            "variant": lambda value: settings.check_choice(value, "variant", self.variants),
        }
        for key, value in setting.items():
            checks[key](value)
        if setting.get("variant") == "bal" and data.noise != "bernoulli":
            raise ValueError("variant 'bal' is for 0/1 data; add only = { noise = 'bernoulli' }")

    def estimate(self, y: Any, setting: Table, symmetric: Symmetric, seed: int) -> Estimate:
        assert self.function is not None
        options = {"method" if key == "variant" else key: value for key, value in setting.items()}
        if "symmetric" in self.keys:
            options.setdefault("symmetric", symmetric)
        return self.function(y, **options, **({"seed": seed} if self.seeded else {}))


_SMOOTH = ("blocks", "degree", "symmetric")
METHODS = {
    "borda": Method(borda, _SMOOTH, seeded=False),
    "lse": Method(lse, (*_SMOOTH, "soft", "start", "restarts", "relax", "refine")),
    "denoise": Method(denoise, ("symmetric", "likelihood", "bounds", "effort")),
    "low_rank": Method(low_rank, ("rank",)),
    "spectral": Method(baselines.spectral, ("mode", "threshold"), seeded=False),
    "block_model": Method(
        baselines.block_model,
        ("blocks", "variant", "symmetric"),
        ("blocks",),
        variants=("hsc", "kmeans", "bal"),
    ),
    "cluster_poly": Method(baselines.cluster_poly, _SMOOTH, ("blocks", "degree")),
    "isotonic": Method(baselines.isotonic, ("symmetric",), seeded=False),
    "nearest_neighbours": Method(
        baselines.nearest_neighbours, ("neighbours", "mode"), seeded=False
    ),
    "numerical_rank": Method(None, ("variant",), ("variant",), variants=("cp", "tucker")),
}


def find_method(name: str, folder: Path) -> tuple[Method | OwnMethod, str]:
    """Return the method, and a hash of its source if it is the user's own."""
    if not is_importable(name):
        settings.check_choice(name, "the name in [[methods]]", [*METHODS, "module:function"])
        return METHODS[name], ""
    function, source = import_function(name, folder, "the estimator")
    return OwnMethod(name, function), source
