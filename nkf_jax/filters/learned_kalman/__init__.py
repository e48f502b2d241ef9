"""A Kalman filter whose noise statistics come from a network."""

from nkf_jax.filters.learned_kalman.filter import build, takes

__all__ = ["build", "takes"]
