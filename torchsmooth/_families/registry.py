"""The families that `denoise` blends. A new one is a file, and a line here."""

from functools import partial

from torchsmooth._families import blocks, features, log_odds, means, pattern, pooled
from torchsmooth._families.family import Family
from torchsmooth._families.low_rank import stages
from torchsmooth._families.paths import graph_paths
from torchsmooth._families.process import gaussian_process
from torchsmooth._families.process.listed import list_process
from torchsmooth._families.rows import similar_rows
from torchsmooth._families.time import time_series

FAMILIES = [
    Family("means", "means", means.start, streams=True),
    Family("time", "smooth", time_series.start, streams=True, title="time series"),
    # It always starts, since `Estimate.coordinates` come from its first stage.
    Family(
        "process",
        "smooth",
        gaussian_process.start,
        streams=True,
        always_starts=True,
        title="Gaussian process",
    ),
    Family("listed process", "smooth", list_process.start, title="Gaussian process"),
    Family("blocks", "smooth", blocks.start, streams=True, title="block-wise polynomials"),
    Family("rows", "smooth", similar_rows.start, title="similar rows"),
    Family("features", "smooth", features.start, title="random features"),
    Family("pattern", "smooth", pattern.start, title="pattern of observation"),
    # It always starts, since a part of a graph has lost most of its paths.
    Family("paths", "smooth", graph_paths.start, always_starts=True, title="graph paths"),
    Family("low-rank", "low-rank", stages.start),
    Family("log odds", "means", log_odds.start),
]
# These have no links or rules, which a pooled model could not carry.
_POOLED = ("time", "process", "blocks", "rows", "pattern", "low-rank")
FAMILIES.append(
    Family(
        "pooled",
        "smooth",
        partial(pooled.start, [each for each in FAMILIES if each.name in _POOLED]),
        title="pooled over contexts",
    )
)

# Their first stages are cheap, and show the noise well enough to choose a likelihood.
ROUGH_FAMILIES = [
    Family("means", "means", means.start_per_index),
    Family("time", "smooth", time_series.start_roughly),
    Family("process", "smooth", gaussian_process.start),
    Family("low-rank", "low-rank", stages.start),
]
