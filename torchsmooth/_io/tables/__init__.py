"""Private: readers of tables. `plan.py` decides how one is read."""
