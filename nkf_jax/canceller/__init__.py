"""`cancel`, `Stream`, and what they share."""

from nkf_jax.canceller.recording import cancel
from nkf_jax.canceller.stream import Stream

__all__ = ["Stream", "cancel"]
