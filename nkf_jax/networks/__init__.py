"""Flax modules. A file here with a `build(taps, **settings)` function is a gain network."""
