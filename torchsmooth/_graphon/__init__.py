"""Estimate one graphon from many unaligned graphs or hypergraphs."""
