"""What the commands print about a fit."""

from collections.abc import Sequence

from torchsmooth._display import field_list
from torchsmooth._estimate import Estimate


def print_summary(fit: Estimate, more: Sequence[tuple[str, str]]) -> None:
    """The fit as it prints, with more rows at the end of its first table."""
    fields, gap, candidates = repr(fit).partition("\n\n")
    print(f"{fields}\n{field_list(more)}{gap}{candidates}")
