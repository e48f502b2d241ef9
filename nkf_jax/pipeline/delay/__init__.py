"""Finds the echo's delay and drift, and judges whether the echo is there. See `tracker`."""
