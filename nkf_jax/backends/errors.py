"""Why there is no native code, or no export. `backend="auto"` then uses JAX."""

from nkf_jax.errors import InputError


class BuildError(InputError):
    """No compiler, or nowhere to put what it makes."""


class UnsupportedError(BuildError):
    def __init__(self, operation: str, target: str = "the C generator") -> None:
        super().__init__(f"the model uses the operation {operation}, which {target} lacks")
