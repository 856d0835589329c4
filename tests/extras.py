"""A test that needs an optional package is skipped where that package is not installed."""

import importlib
import importlib.util

import pytest

OPTIONAL = (
    *("h5py", "matplotlib", "narwhals", "nbformat", "netCDF4", "networkx", "openpyxl", "ot"),
    *("pandas", "polars", "pooch", "pyarrow", "pyttb", "rdata", "sklearn", "submitit"),
    *("tensorly", "xarray", "zarr"),
)


def absent_package(error):
    """The optional package whose absence led to this error, if any did."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            package = (error.name or "").partition(".")[0]
            if package in OPTIONAL and importlib.util.find_spec(package) is None:
                return package
        error = error.__cause__ or error.__context__
    return None


class _Absent:
    def __init__(self, package):
        self._package = package

    def __call__(self, *arguments, **options):
        pytest.skip(f"it needs {self._package}", allow_module_level=True)

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest inspects a module's names
            raise AttributeError(name)
        return self


def optional(module, name=None):
    """Import a module or a name in it. If it is absent, only the tests that call it are skipped."""
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if package := absent_package(error):
            return _Absent(package)
        raise
    return found if name is None else getattr(found, name)
