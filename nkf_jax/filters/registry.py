"""Networks, filters and losses that users have registered. Nothing here needs JAX.

A weights file holds only names, so opening one never imports anything.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, get_origin

from nkf_jax.errors import InputError, first_line, unknown_key

_FILTERS = "learned_kalman", "meta_af", "nkf", "pfdkf", "pnlms", "tfdkf"
OWN_NETWORKS = "network", "statistics", "suppressor"
"""Each is named in the section of that name in a model's config."""
BUILT_IN: dict[str, tuple[str, ...]] = {
    "network": ("complex_gru",),
    "filter": _FILTERS,
    "spectrum_filter": _FILTERS,
    "statistics": (),
    "suppressor": (),
    "loss": ("denoising", "detection", "echo", "output", "suppression"),
}

_registered: dict[tuple[str, str], Callable[..., Any]] = {}
_history: list[tuple[str, str]] = []


class UnregisteredError(InputError):
    def __init__(self, kind: str, name: object) -> None:
        super().__init__(
            f"the {kind} {name!r:.40} is not built in, and is not registered: give the file that "
            "registers it with --plugin, or call nkf_jax.register first"
        )


def register(kind: str, name: str, build: Any) -> None:
    """Makes a network, a filter or a loss of your own known by `name`, in this process.

    Configs then name it as `model.filter` for a `filter` or a `spectrum_filter`, as `loss.name`,
    or as `model.KIND.name` for a `network`, `statistics` or `suppressor`. Registering a name again
    replaces it, so call this again after you change the code. docs/research.md has what each kind
    of `build` takes and returns.
    """
    if kind not in BUILT_IN:
        raise InputError(f"kind must be one of {', '.join(BUILT_IN)}, not {kind!r}")
    if not (isinstance(name, str) and name):
        raise InputError(f"name must be a string that is not empty, not {name!r}")
    if name in BUILT_IN[kind]:
        raise InputError(f"name: the {kind} {name!r} is built in, so choose another")
    if not callable(build):
        raise InputError(f"build must be a function, not {type(build).__name__}")
    if kind.endswith("filter"):
        for each in ("filter", "spectrum_filter"):
            _registered.pop((each, name), None)
    _registered[kind, name] = build
    if kind != "loss":
        _history.append((kind, name))


def registered(kind: str, name: object) -> Callable[..., Any] | None:
    return _registered.get((kind, name)) if isinstance(name, str) else None


def registered_filter(name: object) -> Callable[..., Any] | None:
    return registered("filter", name) or registered("spectrum_filter", name)


def find(kind: str, name: object, built_in: Mapping[str, Any]) -> Any:
    if isinstance(name, str) and (registered(kind, name) or name in built_in):
        return registered(kind, name) or built_in[name]
    raise UnregisteredError(kind, name)


def revision() -> int:
    """Rises whenever what a model computes may have changed. It is 0 with nothing registered."""
    return len(_history)


def uses_registered(model: Mapping[str, Any]) -> bool:
    sections = {k: x for k, x in model.items() if k in OWN_NETWORKS and isinstance(x, Mapping)}
    networks = (registered(kind, section.get("name")) for kind, section in sections.items())
    return bool(registered_filter(model.get("filter")) or any(networks))


def _fits(value: object, kind: object) -> bool:
    if hasattr(value, "dtype"):
        return True
    if kind is float:
        return isinstance(value, int | float) and abs(value) < 1e30
    is_plain = kind in (int, bool, str, Mapping) and isinstance(kind, type)
    return isinstance(value, kind) if is_plain else True  # type: ignore[arg-type]


def with_settings(
    name: object, function: Callable[..., Any], /, *args: Any, **settings: Any
) -> Any:
    """Calls `function`, unless it lacks one of the settings or its annotations refuse one."""
    signature = inspect.signature(function)
    known = signature.parameters
    for key, value in settings.items():
        if key not in known and all(x.kind != x.VAR_KEYWORD for x in known.values()):
            raise InputError(f"settings of {name}: {unknown_key(key, list(known)[len(args) :])}")
        wanted = known[key].annotation if key in known else None
        if not _fits(value, get_origin(wanted) or wanted):
            raise InputError(f"settings of {name}: {key} cannot be {value!r:.40}")
    try:
        signature.bind(*args, **settings)
    except TypeError as error:
        raise InputError(f"settings of {name}: {first_line(error)}") from error
    return function(*args, **settings)
