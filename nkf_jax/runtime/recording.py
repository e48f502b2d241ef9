"""`cancel`, for whole recordings."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from nkf_jax.errors import InputError
from nkf_jax.files.samples import check_rate
from nkf_jax.runtime import arguments
from nkf_jax.runtime.arguments import ModelName
from nkf_jax.runtime.loudspeakers import sounding
from nkf_jax.runtime.offline.engine import Engine
from nkf_jax.runtime.program import Order

_BLOCK = 1 << 20


def cancel(
    ref: Any,
    mic: Any,
    sample_rate: int = 16000,
    model: ModelName = "default",
    delay: str | float = "auto",
    suppress: bool = True,
    backend: str = "auto",
    denoise: bool | float = False,
    isolate: bool = False,
) -> Float[np.ndarray, "samples *channels"]:
    """Removes the echo of `ref` from `mic`.

    Args:
        ref: What the loudspeaker played, shaped (samples,) or (samples, channels). It may be
            longer or shorter than `mic`. `default` and `realtime` cancel two channels that
            sound as two loudspeakers; any more are mixed down, with a warning.
        mic: What the microphone heard. Each channel is cancelled. Both signals hold floats with
            a full scale of 1, or int16 or int32, which are scaled to that.
        sample_rate: Of both signals, from 8000 to 192000 Hz.
        model: `default`, `realtime`, `paper`, `tfdkf` or another name in docs/usage.md,
            a training workdir, a weights file, or the authors' `.pt` file.
        delay: `"auto"`, or how many milliseconds the echo lags `ref`. 0 turns alignment off.
        suppress: False gives the filter's own output, with no residual suppression.
        backend: `"native"` for generated C, `"jax"`, or `"auto"`, which is native wherever that
            can be built.
        denoise: True removes noise too, and a number is the most attenuation in dB. `ref` may
            then be None.
        isolate: True keeps only the person who is close to the microphone, and removes other
            voices with the noise.

    Returns:
        A float32 array with the shape of `mic`, aligned with it.

    Raises:
        ValueError: With one line that names the bad argument or file.

    Example:
        >>> ref = 0.05 * np.random.default_rng(0).standard_normal(32000)
        >>> mic = 0.5 * np.roll(ref, 40)
        >>> bool(cancel(ref, mic, model="tfdkf")[16000:].std() < 0.1 * mic.std())
        True
    """
    sample_rate, backend = check_rate(sample_rate), arguments.check_backend(backend)
    delay_ms = arguments.check_delay(delay, look_ahead=True)
    part, limit = arguments.check_denoising(denoise, isolate)
    if ref is None and not limit:
        raise InputError("ref is None: give what the loudspeaker played, or denoise=True")
    if ref is None:
        ref, delay_ms = np.zeros(0, np.float32), 0.0
    ref, mic = arguments.to_samples(ref, "ref"), arguments.to_samples(mic, "mic")
    for name, signal in (("ref", ref), ("mic", mic)):
        if signal.ndim == 2 and 0 < len(signal) < signal.shape[1]:
            raise InputError(arguments.shape_error(name, signal))
    played, heard = arguments.columns(ref), arguments.columns(mic)
    channels = sounding(np.array([abs(x).max(initial=0) for x in played.T]))
    order = Order(
        model, sample_rate, len(channels), bool(suppress), part, backend, delay_ms is None
    )
    engine = Engine(
        order,
        lambda start, stop: played[start:stop, channels],
        len(played),
        heard.shape[1],
        delay_ms,
        limit,
    )
    if len(channels) > engine.ref_channels:
        warnings.warn(f"ref has sound in {len(channels)} channels, and is mixed down", stacklevel=2)
    blocks = [engine.push(heard[start : start + _BLOCK]) for start in range(0, len(mic), _BLOCK)]
    return np.concatenate([*blocks, engine.finish()]).reshape(mic.shape)
