"""`cancel` for whole recordings, and `Stream` for live audio."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from nkf_jax import arguments
from nkf_jax.dsp.audio import fit_length
from nkf_jax.engine import OFFLINE_HOPS, Engine
from nkf_jax.errors import InputError
from nkf_jax.models import ModelName, compile_model

_BLOCK = 1 << 16
_MIXED_DOWN = "ref has several channels, and is mixed down to one"


def cancel(
    ref: Any,
    mic: Any,
    sample_rate: int = 16000,
    model: ModelName = "default",
    delay: str | float = "auto",
    suppress: bool = True,
) -> Float[np.ndarray, "samples *channels"]:
    """Removes the echo of `ref` from `mic`.

    Args:
        ref: What the loudspeaker played, shaped (samples,) or (samples, channels). It is mixed
            down, and may be longer or shorter than `mic`.
        mic: What the microphone heard. Each channel is cancelled. Both signals hold floats with
            a full scale of 1, or int16 or int32, which are scaled to that.
        sample_rate: Of both signals, from 8000 to 192000 Hz.
        model: `default`, `paper`, `tfdkf`, `pfdkf`, `pnlms`, a training workdir, a weights
            file, or the authors' `.pt` file.
        delay: `"auto"`, or how many milliseconds the echo lags `ref`. 0 turns alignment off.
        suppress: False gives the filter's own output, with no residual suppression.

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
    sample_rate = arguments.check_rate(sample_rate)
    delay_ms = arguments.check_delay(delay, look_ahead=True)
    ref, mic = arguments.to_samples(ref, "ref"), arguments.to_samples(mic, "mic")
    for name, signal in (("ref", ref), ("mic", mic)):
        if signal.ndim == 2 and 0 < len(signal) < signal.shape[1]:
            raise InputError(arguments.shape_error(name, signal))
    compiled = compile_model(model, sample_rate, bool(suppress), OFFLINE_HOPS)
    if arguments.columns(ref).shape[1] > 1:
        warnings.warn(_MIXED_DOWN, stacklevel=2)

    ref, channels = fit_length(arguments.mix_down(ref), len(mic)), arguments.columns(mic)
    engine = Engine(compiled, channels.shape[1], delay_ms, look_ahead=True)
    blocks = ((ref[i : i + _BLOCK], channels[i : i + _BLOCK]) for i in range(0, len(mic), _BLOCK))
    return np.concatenate(list(engine.run(blocks))).reshape(mic.shape)


class Stream:
    """Cancels echo chunk by chunk, in constant memory. Arguments are those of `cancel`.

    The model is compiled here, so no chunk waits for it. Streams are independent of one another;
    use each from one thread at a time.

    Example:
        >>> stream = Stream(model="tfdkf")
        >>> stream.process(np.zeros(160), np.zeros(160)).shape
        (160,)
        >>> len(stream.flush()) == stream.latency
        True
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        model: ModelName = "default",
        delay: str | float = "auto",
        suppress: bool = True,
    ) -> None:
        self._delay_ms = arguments.check_delay(delay, look_ahead=False)
        self._model = compile_model(model, arguments.check_rate(sample_rate), bool(suppress), 1)
        self.reset()
        # The first call of a compiled function sets up its fast path.
        silence = np.zeros((self._model.layout.hop, 1), np.float32)
        self._new_engine(1).push(silence[:, 0], silence)

    @property
    def latency(self) -> int:
        """Samples by which the output lags the microphone: one less than the model's window."""
        return self._model.layout.window - 1

    def reset(self) -> None:
        """Forgets the echo path, the delay, the channel count and any audio not yet returned."""
        self._engine: Engine | None = None
        self._channel_shape: tuple[int, ...] = ()
        self._ready = np.zeros((self.latency, 1), np.float32)
        self._warned = False

    def process(self, ref_chunk: Any, mic_chunk: Any) -> Float[np.ndarray, "samples *channels"]:
        """Takes two chunks of any equal length, and returns as many samples.

        The first chunk that is not empty sets the microphone's channel count. A chunk that
        raises `ValueError` leaves the stream as it was.
        """
        ref = arguments.to_samples(ref_chunk, "ref_chunk")
        mic = arguments.to_samples(mic_chunk, "mic_chunk")
        if len(ref) != len(mic):
            raise InputError(
                f"ref_chunk has {len(ref)} samples and mic_chunk {len(mic)}: they must be equal"
            )
        if not len(mic):
            return mic.copy()
        if self._engine and mic.shape[1:] != self._channel_shape:
            expected = (len(mic), *self._channel_shape)
            raise InputError(f"mic_chunk has shape {mic.shape}: expected {expected}, as before")
        if ref.size > len(ref) and not self._warned:
            warnings.warn(_MIXED_DOWN, stacklevel=2)
            self._warned = True

        channels = arguments.columns(mic)
        if self._engine is None:
            self._engine, self._channel_shape = self._new_engine(channels.shape[1]), mic.shape[1:]
            self._ready = np.zeros((self.latency, channels.shape[1]), np.float32)
        ready = np.concatenate([self._ready, self._engine.push(arguments.mix_down(ref), channels)])
        # A view would keep the whole chunk alive.
        self._ready = ready[len(mic) :].copy()
        return ready[: len(mic)].reshape(mic.shape)

    def flush(self) -> Float[np.ndarray, "latency *channels"]:
        """Returns the last `latency` samples, and resets the stream."""
        rest = [self._ready, self._engine.finish()] if self._engine else [self._ready]
        tail = np.concatenate(rest).reshape(self.latency, *self._channel_shape)
        self.reset()
        return tail

    def _new_engine(self, channels: int) -> Engine:
        return Engine(self._model, channels, self._delay_ms, look_ahead=False)
