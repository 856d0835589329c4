"""Optional dependencies, imported when they are first used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which could not be imported ({error}); "
            f"install the {extra} extra: pip install 'torchsmooth[{extra}]'"
        ) from None
