"""Removes noise from the canceller's output, in the canceller's own frames."""
