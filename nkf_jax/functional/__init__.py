"""`load` and its `Model`: the pure interface for research."""

from nkf_jax.functional.model import Model, Trace, load

__all__ = ["Model", "Trace", "load"]
