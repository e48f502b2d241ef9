"""Tells a voice from noise in the canceller's output, in the canceller's own frames."""
