"""From a model's config to its filter: one of this package, or a registered one."""

from collections.abc import Mapping
from typing import Any

from nkf_jax.errors import InputError
from nkf_jax.filters import learned_kalman, meta_af, nkf, pfdkf, pnlms, tfdkf
from nkf_jax.filters.adapters import from_plain_filter, from_spectrum_filter
from nkf_jax.filters.layout import CONFIG_RATE, Layout, scaled_layout
from nkf_jax.filters.protocol import Filter, Takes
from nkf_jax.filters.registry import find, registered, with_settings
from nkf_jax.runtime.part_names import PARTS

ModelConfig = Mapping[str, Any]
"""`filter` (a name), `hop`, `window` if it takes spectra, and the filter's own settings. The
section `pipeline` and the `PARTS` are for what surrounds the filter."""

_MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (learned_kalman, meta_af, nkf, pfdkf, pnlms, tfdkf)
}
_NOT_ITS_OWN = "filter", "window", "hop", "pipeline", *PARTS
_CHANNELS = "ref_channels", "mic_channels"


def own_settings(config: ModelConfig) -> dict[str, Any]:
    return {key: x for key, x in config.items() if key not in _NOT_ITS_OWN}


def takes(config: ModelConfig) -> Takes:
    if registered("spectrum_filter", config["filter"]):
        speakers, mics = (config.get(key, 1) for key in _CHANNELS)
        if not all(type(x) is int and 1 <= x <= 32 for x in (speakers, mics)):
            raise InputError("model.ref_channels and model.mic_channels must be from 1 to 32")
        return Takes(True, speakers + mics - 1, whole=True, mic_channels=mics)
    if registered("filter", config["filter"]):
        return Takes(spectra="window" in config)
    module = find("filter", config["filter"], _MODULES)
    return module.takes(**own_settings(config)) if module is learned_kalman else module.TAKES


def make_layout(
    config: ModelConfig, sample_rate: int = CONFIG_RATE, ref_channels: int = 1
) -> Layout:
    """The layout has one reference channel if the filter cannot take as many as there are."""
    wanted, hop, window = takes(config), config["hop"], config.get("window")
    if wanted.spectra == (window is None):
        need = "needs" if wanted.spectra else "takes plain samples, so no"
        raise InputError(f"{config['filter']} {need} model.window")
    if hop < 1 or (window is not None and (window % hop or window < 2 * hop or window % 2)):
        raise InputError(
            f"model.window ({window}) must be even, and 2 or more times model.hop ({hop})"
        )
    channels = ref_channels if ref_channels <= wanted.ref_channels else 1
    return scaled_layout(hop, window, sample_rate)._replace(ref_channels=channels)


def make_filter(config: ModelConfig, layout: Layout) -> Filter:
    name, settings = config["filter"], own_settings(config)
    if build := registered("spectrum_filter", name):
        whole = scaled_layout(config["hop"], config["window"], layout.sample_rate)
        whole = whole._replace(**{key: settings.pop(key, 1) for key in _CHANNELS})
        return from_spectrum_filter(
            name, with_settings(name, build, whole, **settings), whole, layout
        )
    if build := registered("filter", name):
        return from_plain_filter(name, with_settings(name, build, layout, **settings), layout)
    return with_settings(name, find("filter", name, _MODULES).build, layout, **settings)
