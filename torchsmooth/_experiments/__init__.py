"""Private: simulation and sweeps."""
