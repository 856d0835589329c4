"""Read a sweep's TOML file, check all of it, and expand it into jobs."""

import difflib
import itertools
import math
import tomllib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.methods import Method, find_method
from torchsmooth._experiments.models import find_model, import_function, is_importable
from torchsmooth._experiments.own_method import OwnMethod
from torchsmooth._experiments.reports import describe
from torchsmooth._experiments.simulation import OPTIONS, check_simulation, simulate
from torchsmooth._experiments.specs import Case, Figure, Slurm, Table, keys_of
from torchsmooth._inputs import settings
from torchsmooth._io.tables.text import open_text

_CHICAGO_SHAPE = (24, 77, 32)
_OF_ANY_METHOD = ("name", "label", "only")
_MOST_FITS = 5_000_000  # the list of jobs must fit in memory


@dataclass(frozen=True)
class Config:
    text: str
    folder: Path  # where the user's own models and estimators are imported from
    jobs: list[Job]
    figures: list[Figure]
    slurm: Slurm


def read_config(path: Path) -> Config:
    try:
        with open_text(path, None, []) as file:
            text = file.read()
        return _expand(tomllib.loads(text), text, path.resolve().parent)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _expand(top: Table, text: str, folder: Path) -> Config:
    _check_keys(
        top,
        ("repetitions", "seed", "dtype", "data", "methods", "figures", "slurm"),
        "the top level",
    )
    repetitions = settings.check_integer(top.get("repetitions", 1), "repetitions", 1)
    seed = settings.check_integer(top.get("seed", 0), "seed", None)
    dtype = top.get("dtype", Job.dtype)
    settings.check_choice(dtype, "dtype", ("float32", "float64"))
    cases = [case for table in _tables(top, "data") for case in _cases(table, folder)]
    jobs: dict[str, Job] = {}
    for table in _tables(top, "methods"):
        name = str(table.get("name"))
        method, own_source = find_method(name, folder)
        label = str(table.get("label", name))
        grid, only = _choices(table, method)
        chosen = [
            case
            for case in cases
            if all(_listed_form(getattr(case[0], key)) in only[key] for key in only)
        ]
        if not chosen:
            raise ValueError(f"'only' of the method {label!r} matches no data; check its values")
        if len(chosen) * repetitions * len(grid) > _MOST_FITS:
            raise ValueError(f"{label!r} asks for over {_MOST_FITS:,} fits; split the sweep")
        for data, source in chosen:
            for setting in grid:
                method.check(setting, data)
            for repetition in range(repetitions):
                job = Job(data, source + own_source, seed, repetition, name, label, grid, dtype)
                jobs.setdefault(job.key + label, job)
    figures = [_figure(table, list(jobs.values())) for table in _tables(top, "figures", False)]
    if len({figure.name for figure in figures}) < len(figures):
        raise ValueError("two figures have the same name; give each its own")
    return Config(text, folder, list(jobs.values()), figures, _slurm(top.get("slurm", {})))


def _cases(table: Table, folder: Path) -> Iterator[tuple[Case, str]]:
    """Yield each combination in a [[data]] table, with a hash of its model's source."""
    _check_keys(table, (*keys_of(Case), "size", "order"), "[[data]]")
    for given in _grid(table):
        if given.get("model") == "chicago":
            _check_keys(given, ("model", "folds"), "[[data]] with model = 'chicago'")
            folds = settings.check_integer(given.get("folds", Case.folds), "folds", 2)
            yield Case("chicago", _CHICAGO_SHAPE, folds=folds), ""
            continue
        case = _simulated(given)
        source = ""
        if is_importable(case.model):
            function, source = import_function(case.model, folder)
            find_model(function, len(case.shape), bool(case.symmetric))
        else:  # A tiny trial run reveals errors, such as a signal that cannot be a probability.
            simulate(case.model, [2] * len(case.shape), **replace(case, clique=None).options)
        yield case, source


def _simulated(given: Table) -> Case:
    if "model" not in given or ("shape" in given) == ("size" in given) or "folds" in given:
        raise ValueError("[[data]] needs a model, and either a size or a shape, and no folds")
    if "size" in given:
        shape = [given["size"]] * settings.check_integer(given.get("order", 3), "order")
    elif not settings.is_sequence(shape := given["shape"]) or "order" in given:
        raise ValueError("shape lists whole shapes, like [[30, 40, 50]], and needs no order")
    options = {key: given[key] for key in OPTIONS if key in given}
    if isinstance(tied := options.get("symmetric"), list):
        options["symmetric"] = tuple(tied)
    elif not isinstance(tied, bool | None):
        raise ValueError("symmetric must be one of false, true, or whole ties, like [[0, 1]]")
    case = Case(str(given["model"]), settings.check_sizes(shape), **options)
    settings.check_choice(case.normalize, "normalize", (False, True, "gaussian"))
    case = replace(case, normalize=options.get("normalize") in (True, case.noise))
    check_simulation(case.model, case.shape, **case.options)
    if case.normalize and case.noise == "bernoulli":
        raise ValueError("a normalised signal is no probability; use normalize = 'gaussian'")
    return replace(case, sigma=float(case.sigma), missing=float(case.missing))


def _listed_form(value: Any) -> Any:
    """Convert a tuple to a list, which is how TOML would give it."""
    return list(value) if isinstance(value, tuple) else value


def _choices(table: Table, method: Method | OwnMethod) -> tuple[list[Table], dict[str, list[Any]]]:
    """Return a [[methods]] table's grid of settings, and its filter on the data."""
    if isinstance(method, Method):
        _check_keys(table, (*_OF_ANY_METHOD, *method.keys), f"[[methods]] {table['name']}")
    only = table.get("only", {})
    _check_keys(only, keys_of(Case), "'only'")
    only = {key: [str(v) if key == "model" else v for v in _listed(only[key])] for key in only}
    return _grid({key: table[key] for key in table if key not in _OF_ANY_METHOD}), only


def _figure(table: Table, jobs: list[Job]) -> Figure:
    _check_keys(table, keys_of(Figure), "[[figures]]")
    name = table.get("name")
    kind = table.get("kind", "curves")
    if not isinstance(name, str) or not name.replace("-", "").replace("_", "").isalnum():
        raise ValueError(f"each figure needs a name of letters, digits, - and _, not {name!r}")
    settings.check_choice(kind, "a figure's kind", ("curves", "slices", "rates"))
    rows = (describe(job, setting) for job in jobs if not job.repetition for setting in job.grid)
    known = {key for row in rows for key, value in row.items() if value is not None}
    for key in ("x", "curves", "rows", "columns"):
        if key in table or (key == "x" and kind == "curves"):
            settings.check_choice(table.get(key), f"{key} of the figure {name!r}", sorted(known))
    settings.check_choice(table.get("y", "error"), "a figure's y", ("error", "recovered"))
    if "smoothness" in table and (table.get("x") != "size" or table["smoothness"] != math.inf):
        settings.check_choice(table.get("x"), "x of a figure with a smoothness", ("size",))
        settings.check_number(table["smoothness"], "smoothness")
    return Figure(**table)


def _slurm(table: Table) -> Slurm:
    _check_keys(table, keys_of(Slurm), "[slurm]")
    for key, value in table.items():
        if key == "setup":
            if not isinstance(value, list) or not all(isinstance(line, str) for line in value):
                raise ValueError("setup in [slurm] must list commands, like ['module load cuda']")
        elif key not in ("partition", "account", "qos", "gres", "constraint"):
            settings.check_integer(value, f"{key} in [slurm]", 0 if key == "gpus" else 1)
        elif not isinstance(value, str) or len(value.split()) != 1:
            raise ValueError(f"{key} in [slurm] must be one word in quotes, not {value!r}")
    if table.get("gpus") and "gpu" in table.get("gres", ""):
        raise ValueError("[slurm] asks for GPUs by both gpus and gres; keep one of them")
    return replace(Slurm(**table), setup=tuple(table.get("setup", ())))


def _grid(table: Table) -> list[Table]:
    """Return every combination of the values, where only a list offers several choices."""
    choices = {key: _listed(value) for key, value in table.items()}
    if empty := [key for key, values in choices.items() if not values]:
        raise ValueError(f"{empty[0]} is an empty list; give a value or leave it out")
    if math.prod(map(len, choices.values())) > _MOST_FITS:
        raise ValueError(f"a grid has over {_MOST_FITS:,} combinations; split the sweep")
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, dict):  # one list of counts per mode
        _check_keys(value, ("per_mode",), "a table of choices")
        if not isinstance(per_mode := value.get("per_mode"), list):
            raise ValueError("per_mode must hold one list of choices per mode")
        return [list(row) for row in itertools.product(*map(_listed, per_mode))]
    values = value if isinstance(value, list) else [value]
    return [value for n, value in enumerate(values) if repr(value) not in map(repr, values[:n])]


def _tables(top: Table, key: str, needed: bool = True) -> list[Table]:
    if needed and not top.get(key):
        raise ValueError(f"it has no [[{key}]]; add at least one")
    tables = top.get(key, [])
    tables = tables if isinstance(tables, list) else [tables]
    if not all(isinstance(table, dict) for table in tables):
        raise ValueError(f"{key} must be written as [[{key}]] tables")
    return tables


def _check_keys(table: Any, known: Collection[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table, not {table!r}")
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
            raise ValueError(f"{where} has the unknown key {key!r}; {hint}")
