"""A user's statistics network or suppressor, which has the last word over the built-in one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.errors import InputError
from nkf_jax.filters.averages import ratio
from nkf_jax.filters.learned_kalman.belief import Belief
from nkf_jax.filters.learned_kalman.powers import Powers
from nkf_jax.filters.own_modules import asked, find_module, initialised
from nkf_jax.filters.protocol import Params
from nkf_jax.networks.layers import run

KINDS = "statistics", "suppressor"


class Own(NamedTuple):
    kind: str
    module: nn.Module

    def init(self, key: Array, *inputs: Any, **offered: Array) -> Params:
        more = asked(self.module, offered, len(inputs))
        output, params = initialised(self.module, key, *inputs, **more)
        told, wanted = output[1] if len(inputs) > 1 else output, offered["usual"].shape
        if jnp.shape(told) != wanted:
            raise InputError(f"the {self.kind} must give the shape {wanted}, not {jnp.shape(told)}")
        return {f"own_{self.kind}": params} if params else {}

    def __call__(self, params: Params, *inputs: Any, **offered: Array) -> Any:
        more = asked(self.module, offered, len(inputs))
        return run(self.module, params.get(f"own_{self.kind}", {}), *inputs, **more)


def find_own(kind: str, section: Mapping[str, Any] | None) -> Own | None:
    if section is None:
        return None
    return Own(kind, find_module(kind, section, {}, remembers=kind == "statistics"))


def filter_state(belief: Belief, now: Powers, channels: int) -> dict[str, Float[Array, " taps"]]:
    """Of one bin, summed over the loudspeakers. Neither depends on the signals' levels."""
    path = jnp.concatenate([belief.path.power(), belief.tail.power()])
    variance = jnp.concatenate([jnp.diagonal(belief.covariance), belief.tail_variance])
    unit = ratio(now.ref_level.power, now.mic_level.power)
    both = {"path_power": path * unit, "path_variance": variance}
    return {name: x.reshape(-1, channels).sum(axis=1) for name, x in both.items()}
