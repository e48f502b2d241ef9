"""Two configs have changed since the first release. The runs that they began still resume."""

from collections.abc import Mapping
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.training.defaults import with_defaults

_DEFAULT = {"model.filter": ("learned_kalman", "live_kalman")}
_SMOKE = {
    "data.linear.level_db": ((-20.0, -14.0), (-8.0, 6.0)),
    "optimizer.learning_rate": (3e-3, 0.015),
}
"""Each key's value then, and now."""


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat = traverse_util.flatten_dict(with_defaults(settings), sep=".")
    return {key: tuple(x) if isinstance(x, list) else x for key, x in flat.items()}


def as_begun(config: ConfigDict, stored: Mapping[str, Any]) -> ConfigDict | None:
    """The config of the `stored` run, if `config` is what has become of it since."""
    old, new = _flat(stored), _flat(config.to_dict())

    def changed(keys: Mapping[str, Any]) -> list[str]:
        return [key for key, values in keys.items() if (old.get(key), new.get(key)) == values]

    if changed(_DEFAULT):
        new = old | {key: x for key, x in new.items() if key.startswith("distributed.")}
        if config.steps != config.optimizer.decay_steps:
            new["steps"] = config.steps
    elif keys := changed(_SMOKE):
        new |= {key: old[key] for key in keys}
    else:
        return None
    return ConfigDict(traverse_util.unflatten_dict(new, sep="."))
