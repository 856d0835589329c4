"""The families that `denoise` blends. A new one is a file, and a line here."""

from torchsmooth._models import means, neighbourhoods, series
from torchsmooth._models.blocks import recipe as blocks
from torchsmooth._models.coordinates import features, process
from torchsmooth._models.factorised import recipe as factorised
from torchsmooth._models.family import Family

FAMILIES = [
    Family("means", means.tune),
    Family("smooth", blocks.tune),
    Family("smooth", series.tune),
    Family("smooth", process.tune),
    Family("smooth", features.tune),
    Family("smooth", neighbourhoods.tune),
    Family("low-rank", factorised.tune),
]
