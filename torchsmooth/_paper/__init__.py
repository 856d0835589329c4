"""Private: the methods of Lee and Wang (arXiv:2111.04681). Nothing here knows of the blend.

In the paper's order: `polynomials`, `regression`, `lse` and `borda`. `lse` minimises `objective`
from `starts`, by `relaxation` and then `refinement` and `moves`. `stacks` and `grids` hold its
cells. `batched` and `operator` do the same for the layers, and `tuning` chooses blocks and degree.
"""
