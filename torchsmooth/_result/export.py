"""Write an estimate's cells to a file."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._inputs.tensors import as_indices
from torchsmooth._io.atomic import check_output
from torchsmooth._io.write import Output, check_format, write, write_together
from torchsmooth._result.fit import Fit


def export(fit: Fit, target: Path, indices: Any, level: float | None, group: Any) -> None:
    output = Output(fit.shape, fit.dtype, fit._labels, fit.to_tensor)
    if level is not None:
        check_format(target, banded=True)
        # This fails early if the fit has no intervals.
        fit.interval(level, np.zeros((1, len(fit.shape)), int))
        output = replace(output, band=partial(fit.interval, level))
    if group is not None:
        if indices is not None or target.suffix.lower() != ".npy":
            raise ValueError(f"{target} cannot be shared among ranks; write all cells as .npy")
        return write_together(target, output, group)
    check_output(target)
    if indices is not None:
        cells = as_indices(indices, fit.shape, fit.device)
        output = replace(output, listed=(cells.cpu().numpy(), fit.predict(cells).cpu().numpy()))
    write(target, output)
