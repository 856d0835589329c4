"""The modules that earlier releases' pickles name, and where their classes are now."""

import importlib
import sys
from types import ModuleType

MOVED = {
    "_estimate": "_result.estimate",
    "_inputs.categories": "_inputs.tables.categories",
    "_inputs.variables": "_inputs.tables.variables",
    "_io.body": "_io.tables.body",
    "_io.columns": "_io.tables.columns",
    "_io.plan": "_io.tables.plan",
    "_io.rows": "_io.tables.rows",
    "_models.error_laws": "_denoise.intervals.error_laws",
    "_models.extension.known": "_result.extension.known",
    "_models.extension.prior": "_result.extension.prior",
    "_models.neighbours.known": "_families.rows.known",
    "_models.paths.graph": "_families.paths.graph",
    "_models.paths.hyper_rule": "_families.paths.hyper_rule",
    "_models.paths.hypergraph": "_families.paths.hypergraph",
    "_models.paths.network": "_families.paths.network",
    "_models.paths.rule": "_families.paths.rule",
    "_models.paths.walks": "_families.paths.walks",
}
_GONE_PACKAGES = ("_models", "_models.extension", "_models.neighbours", "_models.paths")


def register() -> None:
    for name in _GONE_PACKAGES:
        sys.modules[f"torchsmooth.{name}"] = ModuleType(f"torchsmooth.{name}")
    for old, new in MOVED.items():
        sys.modules[f"torchsmooth.{old}"] = importlib.import_module(f"torchsmooth.{new}")
