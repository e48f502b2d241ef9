"""Acoustic echo cancellation by Neural Kalman Filtering.

These three names are the public interface. Everything in submodules is internal.
"""

from nkf_jax.api import train
from nkf_jax.canceller import Stream, cancel

__all__ = ["Stream", "cancel", "train"]
