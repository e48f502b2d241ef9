"""The second learned Kalman filter: `default` and `realtime`."""

from nkf_jax.filters.live_kalman.second import TAKES, build

__all__ = ["TAKES", "build"]
