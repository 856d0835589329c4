"""Take the weight off a model that runs away in the gaps.

Held-out cells cannot show every danger: a polynomial may be tame in them and wild in a missing
corner. But a sound model does not leave the range of the observed values by far.
"""

import torch

from torchsmooth._models.family import Models
from torchsmooth._selection.blend import Blend
from torchsmooth._selection.contest import Contest, predictions_of
from torchsmooth._selection.gaps import Gaps
from torchsmooth._sources.resident import Resident

_LEEWAY = 3.0  # times the means' squared error, which leaves room for a trend to carry on


def guarded(mix: Blend, contest: Contest, models: Models, data: Resident, gaps: Gaps) -> Blend:
    """`models` are the final fits, and include the plain means."""
    held_out, names = contest.held_out, list(contest.models)
    if held_out is None or gaps.examples is None:
        return mix
    (cells, kinds), plain = gaps.examples, contest.kinds.index("means")
    models = {name: models[name] for name in names if name in models}
    rows = predictions_of(list(models.values()), data, cells)
    squares = (rows - rows.clamp(*data.values.aminmax())).square_()
    weights = [list(shares) for shares in mix.weights]
    for kind, shares in enumerate(weights):
        tested, is_inside = held_out.where(held_out.kinds == kind), (kinds == kind).to(rows.dtype)
        allowed = _LEEWAY * (tested.predictions[plain] - tested.values).square().mean()
        departures = squares @ is_inside / is_inside.sum()
        kept = torch.nan_to_num(allowed / departures, 1.0).clamp(max=1).square().tolist()
        for name, share in zip(models, kept, strict=True):
            removed = shares[names.index(name)] * (1 - share)
            shares[names.index(name)] -= removed
            shares[plain] += removed
    return mix._replace(weights=weights)
