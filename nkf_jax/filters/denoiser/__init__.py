"""The stage that removes noise, in the canceller's own frames."""

from nkf_jax.filters.denoiser.stage import TAKES, build

__all__ = ["TAKES", "build"]
