"""The cells that exist. The others are left out of a fit as if their weight were 0."""

import numpy as np
import torch
from torch import Tensor

from torchsmooth._inputs.entries import Entries, is_sparse
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.tensors import Data, as_tensor


def within_domain(y: Data, weights: Data, domain: Data) -> tuple[Tensor, Tensor]:
    """Return the weights with 0 outside the domain, and the domain.

    The domain keeps a single index along each mode in which it does not change.
    """
    labelled = y if isinstance(y, Labelled) else None
    values = labelled.values if labelled else y
    shape = tuple(values.shape if hasattr(values, "shape") else np.shape(values))
    if is_sparse(values) and getattr(values, "absent", "zero") == "zero":
        raise ValueError("domain is for tensors whose absent cells are missing; list the zeros too")
    inside = as_tensor(domain, "domain")
    if inside.ndim > len(shape) or any(
        have not in (1, want) for have, want in zip(inside.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"domain has shape {tuple(inside.shape)}, which does not broadcast to y's {shape}; "
            "give it y's shape, with 1 for a mode along which it does not change"
        )
    if ((inside != 0) & (inside != 1)).any() or not inside.any():
        raise ValueError("domain must be True where a cell exists and False elsewhere, with a True")
    inside = (inside != 0)[(None,) * (len(shape) - inside.ndim)]
    for mode in range(len(shape)):
        if (inside == (first := inside.narrow(mode, 0, 1))).all():
            inside = first
    weights = labelled.weights if labelled and weights is None else weights
    if weights is None:
        return inside, inside.contiguous()
    weights = as_tensor(weights, "weights")
    factors = inside.to(weights.device)
    if isinstance(values, Entries) and weights.shape == values.values.shape:
        factors = factors.expand(shape)[values.indices.to(weights.device).unbind(1)]
    return torch.where(factors, weights, 0), inside.contiguous()
