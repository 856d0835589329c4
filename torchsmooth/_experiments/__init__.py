"""Private code for simulations and sweeps."""
