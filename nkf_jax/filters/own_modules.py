"""The Flax modules that users register."""

import inspect
from collections.abc import Mapping
from typing import Any

import flax
import flax.linen as nn
from jaxtyping import Array

from nkf_jax.errors import InputError
from nkf_jax.filters.protocol import Params
from nkf_jax.filters.registry import find, with_settings


def find_module(
    kind: str, section: Any, built_in: Mapping[str, Any], *arguments: Any, remembers: bool = True
) -> nn.Module:
    """`section` of a model's config has its `name` and its settings."""
    if not isinstance(section, Mapping):
        raise InputError(f"model.{kind} must be a section with a name, not {section!r:.40}")
    name, others = section.get("name"), {k: x for k, x in section.items() if k != "name"}
    module = with_settings(name, find(kind, name, built_in), *arguments, **others)
    if not isinstance(module, nn.Module):
        raise InputError(
            f"the {kind} {name!r} must be a flax.linen.Module, not {type(module).__name__}: "
            "Flax NNX and other libraries are not taken"
        )
    if remembers and not hasattr(module, "initial_memory"):
        raise InputError(f"the {kind} {name!r} needs a method initial_memory")
    return module


def asked(module: nn.Module, offered: Mapping[str, Any], given: int) -> dict[str, Any]:
    """What it names beyond its first so many arguments."""
    wanted = list(inspect.signature(module.__call__).parameters.values())[given:]
    for missing in (x for x in wanted if x.name not in offered and x.default is x.empty):
        raise InputError(
            f"{type(module).__name__} asks for {missing.name}: it can have {', '.join(offered)}"
        )
    return {x.name: offered[x.name] for x in wanted if x.name in offered}


def initialised(module: nn.Module, key: Array, *inputs: Any, **more: Any) -> tuple[Any, Params]:
    """Its first output, and its weights, which are all that it may keep beside its memory."""
    label = type(module).__name__
    output, variables = module.init_with_output(key, *inputs, **more)
    if others := sorted(variables.keys() - {"params"}):
        raise InputError(f"{label} keeps {others[0]}, and may keep only params: use LayerNorm")
    try:
        module.apply(variables, *inputs, **more)
    except flax.errors.InvalidRngError as error:
        raise InputError(f"{label} draws random numbers, as Dropout does: it may not") from error
    return output, variables.get("params", {})
