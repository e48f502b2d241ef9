"""The first learned Kalman filter, `default-1`, and the parts that `live_kalman` shares with it."""

from nkf_jax.filters.learned_kalman.first import TAKES, build

__all__ = ["TAKES", "build"]
