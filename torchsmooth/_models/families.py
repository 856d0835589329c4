"""The families that `denoise` blends. A new one is a file, and a line here."""

from torchsmooth._models import means, pattern
from torchsmooth._models.blocks import recipe as blocks
from torchsmooth._models.coordinates import features, process
from torchsmooth._models.factorised import recipe as factorised
from torchsmooth._models.family import Family
from torchsmooth._models.neighbours import recipe as neighbours
from torchsmooth._models.paths import recipe as paths
from torchsmooth._models.time import recipe as time

FAMILIES = [
    Family("means", "means", means.start, streams=True),
    Family("time", "smooth", time.start, streams=True, title="time series"),
    # It always starts, since `Estimate.coordinates` come from its first stage.
    Family(
        "process",
        "smooth",
        process.start,
        streams=True,
        always_starts=True,
        title="Gaussian process",
    ),
    Family("blocks", "smooth", blocks.start, streams=True, title="block-wise polynomials"),
    Family("rows", "smooth", neighbours.start, title="similar rows"),
    Family("features", "smooth", features.start, title="random features"),
    Family("pattern", "smooth", pattern.start, title="pattern of observation"),
    # It always starts, since a part of a graph has lost most of its paths.
    Family("paths", "smooth", paths.start, always_starts=True, title="graph paths"),
    Family("low-rank", "low-rank", factorised.start),
]

# Their first stages are cheap, and show the noise well enough to choose a likelihood.
ROUGH_FAMILIES = [
    Family("means", "means", means.start_per_index),
    Family("time", "smooth", time.start_roughly),
    Family("process", "smooth", process.start),
    Family("low-rank", "low-rank", factorised.start),
]
