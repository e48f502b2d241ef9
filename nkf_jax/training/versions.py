"""Shipped recipes change between releases, and the runs that they began still resume.

A workdir stores the version of the recipes that it began with. The same command then gives a newer
config, and the run goes on with its own, provided that they differ only as the recipe does.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.files.workdirs import is_free
from nkf_jax.training.defaults import FREE_KEYS, with_defaults
from nkf_jax.training.recipes import as_config

KEY, CURRENT = "config_version", 3
"""Version n is that of release 0.n."""


class Change(NamedTuple):
    """Up to `version`, the recipe `name` was today's `like`, but for `values`."""

    version: int
    name: str
    like: str
    values: Mapping[str, Any] = {}


_SHORT_FIRST_STAGE = {
    "curriculum.start": (0, 1200), "curriculum.seconds": (0.4, 1.0), "curriculum.scenes": (16, 16),
    "curriculum.bins": (16, 16), "curriculum.loss_power": (1.0, 1.0),
    "curriculum.headset_share": (0.0, 0.0),
}  # fmt: skip
CHANGES = (
    Change(1, "default", "default_1"),
    Change(
        1,
        "smoke",
        "smoke",
        {"data.linear.level_db": (-20.0, -14.0), "optimizer.learning_rate": 3e-3},
    ),
    Change(2, "default", "default_2"),
    Change(2, "realtime", "realtime_2"),
    Change(2, "paper_literal", "paper_literal", _SHORT_FIRST_STAGE),
)


def stored_version(stored: Mapping[str, Any]) -> int:
    """Two releases stored none. A run that is not on JAX can only be from the second."""
    return stored.get(KEY, 1 if stored.get("backend", "jax") == "jax" else 2)


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat = traverse_util.flatten_dict(with_defaults(settings), sep=".")
    return {key: tuple(x) if isinstance(x, list) else x for key, x in flat.items()}


def as_begun(config: ConfigDict, stored: Mapping[str, Any]) -> ConfigDict | None:
    """The config of the `stored` run, if `config` is what has become of it since."""
    old, new = _flat(stored), _flat(config.to_dict())
    differing = [k for k in old | new if not is_free(k, FREE_KEYS) and old.get(k) != new.get(k)]
    for change in CHANGES:
        if not differing or change.version < stored_version(stored):
            continue
        # A key that the recipe leaves out may take its value from one that the user set.
        like = traverse_util.flatten_dict(as_config(change.like).to_dict(), sep=".")
        like |= {**change.values, **{k: x for k, x in old.items() if new.get(k) == x}}
        then = _flat(traverse_util.unflatten_dict(like, sep="."))
        now = _flat(as_config(change.name).to_dict())
        if all((old.get(k), new.get(k)) == (then.get(k), now.get(k)) for k in differing):
            chosen = {k: x for k, x in new.items() if is_free(k, FREE_KEYS) and x != now.get(k)}
            return ConfigDict(traverse_util.unflatten_dict(old | chosen, sep="."))
    return None
