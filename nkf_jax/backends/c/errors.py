"""Why there is no native code. `backend="auto"` then uses JAX."""

from nkf_jax.errors import InputError


class BuildError(InputError):
    """No compiler, or nowhere to put what it makes."""


class UnsupportedError(BuildError):
    def __init__(self, operation: str) -> None:
        super().__init__(f"the C generator lacks the operation {operation}")
