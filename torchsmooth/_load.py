"""Load a saved estimate or graphon."""

from pathlib import Path

from torchsmooth._core.runtime import CPU
from torchsmooth._graphon.function import Graphon
from torchsmooth._graphon.saved import holds_graphon, read_graphon
from torchsmooth._inputs.settings import Device, check_device
from torchsmooth._io.atomic import PathLike
from torchsmooth._result import estimate


def load(path: PathLike, *, device: Device = None) -> estimate.Estimate | Graphon:
    """Open what `Estimate.save` or `Graphon.save` wrote, on the CPU unless `device` is given."""
    if holds_graphon(file := Path(path).expanduser()):
        return Graphon(*read_graphon(file, check_device(device) or CPU))
    return estimate.load(path, device=device)
