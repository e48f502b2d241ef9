"""`Stream`, for live audio."""

import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from nkf_jax.errors import InputError
from nkf_jax.files.samples import Block, check_rate, with_channels
from nkf_jax.runtime import arguments
from nkf_jax.runtime.arguments import ModelName
from nkf_jax.runtime.loudspeakers import Routing
from nkf_jax.runtime.microphones import Microphones
from nkf_jax.runtime.place_finder import PlaceFinder
from nkf_jax.runtime.playback import Playback
from nkf_jax.runtime.program import Order, prepare
from nkf_jax.runtime.status import Status, describe

Samples = Float[np.ndarray, "_samples *_channels"]


class Stream:
    """Cancels echo chunk by chunk, in constant memory. Arguments are those of `cancel`.

    With `ref_channels` of 2 or more, `default` and `realtime` cancel two loudspeakers as two echo
    paths, and silent channels cost nothing. Any more sound is mixed down.

    A chunk is an array as for `cancel`, or bytes of 16-bit little-endian PCM. A microphone chunk
    of bytes is mono, and gives bytes. A chunk that raises `ValueError` changes nothing.

    The model is compiled here, so no chunk waits for it. Streams are independent of one another.
    `play`, `pause`, `resume` and `interrupt` may be called from any thread, and the rest from one
    at a time. A stream can be copied, and pickled for the same model and version.

    Example:
        >>> stream = Stream(model="tfdkf")
        >>> stream.process(np.zeros(160), np.zeros(160)).shape
        (160,)
        >>> stream.play(np.zeros(24000), sample_rate=24000)
        >>> len(stream.capture(bytes(320)))
        320
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        model: ModelName = "default",
        delay: str | float = "auto",
        suppress: bool = True,
        backend: str = "auto",
        ref_channels: int = 1,
        denoise: bool | float = False,
        isolate: bool = False,
    ) -> None:
        sample_rate, backend = check_rate(sample_rate), arguments.check_backend(backend)
        self._delay_ms = arguments.check_delay(delay, look_ahead=False)
        self._ref_channels = arguments.check_channels(ref_channels, "ref_channels")
        self._denoising = arguments.check_denoising(denoise, isolate)
        switches = bool(suppress), self._denoising.part, backend, self._delay_ms is None
        self._order = Order(model, sample_rate, self._ref_channels, *switches)
        self._program, self._rate = prepare(self._order), sample_rate
        self.reset()

    def __getstate__(self) -> tuple[dict[str, str], tuple, bytes]:
        """Compiled code is not stored, but found or built again."""
        own = vars(self) | {"_program": None, "_shortcut": None}
        return self._program.identity, tuple(self._order), pickle.dumps(own)

    def __setstate__(self, stored: Any) -> None:
        if not isinstance(stored, tuple):
            raise InputError("the stored stream is of another version: start a new Stream")
        program = prepare(Order(*stored[1]))
        for name, value in program.identity.items():
            if stored[0].get(name) != value:
                raise InputError(f"the stored stream is of another {name}: start a new Stream")
        vars(self).update(pickle.loads(stored[2]), _program=program)
        self._live.attach(program, self._live.lives)

    @property
    def status(self) -> Status:
        """As of the last chunk. It is cheap enough to read after each."""
        (estimate, meters), queued = self._live.readings(), self._playback.queued / self._rate
        delay = estimate if self._delay_ms is None else self._delay_ms
        return describe(delay, meters, self._rate, queued)

    @property
    def latency(self) -> int:
        """Samples by which the output lags the microphone: one less than the model's window."""
        return self._program.sizes.latency

    def reset(self) -> None:
        """Forgets the echo path, the delay, the channel count, and all audio that it holds."""
        self._live = self._microphones(1)
        self._channel_shape: tuple[int, ...] | None = None
        self._warned = self._gives_bytes = False
        self._shortcut: Callable[[Any, Any], Samples | None] | None = None
        sizes, self._routing = self._program.sizes, Routing(self._ref_channels)
        self._playback = Playback(sizes.sample_rate, sizes.ref_channels)
        self._finder = PlaceFinder(sizes.sample_rate, sizes.longest_delay - sizes.block)

    def process(self, ref_chunk: Any, mic_chunk: Any) -> Samples | bytes:
        """Takes two chunks of any equal length, and returns as many samples.

        The first chunk that is not empty sets the microphone's channel count. With `denoise`,
        `ref_chunk` may be None.
        """
        if self._shortcut and (out := self._shortcut(ref_chunk, mic_chunk)) is not None:
            return out
        mic = self._microphone(mic_chunk)
        if ref_chunk is None and self._denoising.part:
            ref_chunk = np.zeros((len(mic), self._ref_channels), np.float32)
        ref = self._reference(ref_chunk)
        if len(ref) != len(mic):
            raise InputError(
                f"ref_chunk has {len(ref)} samples and mic_chunk {len(mic)}: they must be equal"
            )
        return self._clean(ref, mic, arguments.is_pcm(mic_chunk))

    def play(self, ref_chunk: Any, sample_rate: int | None = None) -> None:
        """Queues what the loudspeaker is going to play: up to 10 minutes, at any sample rate."""
        rate = self._rate if sample_rate is None else check_rate(sample_rate)
        self._playback.add(self._reference(ref_chunk), rate)

    def capture(self, mic_chunk: Any) -> Samples | bytes:
        """As `process`, with the reference from the queue, and silence when that is empty."""
        mic = self._microphone(mic_chunk)
        out = self._clean(self._playback.take(len(mic)), mic, arguments.is_pcm(mic_chunk))
        if len(mic) and self._delay_ms is None and self._finder.is_due(arguments.columns(mic)):
            self._finder.search(self._playback, self._live.readings()[0])
        return out

    def pause(self) -> None:
        """The player has stopped in mid-sound. `capture` leaves the queue alone until `resume`."""
        self._playback.paused = True

    def resume(self) -> None:
        """The player goes on from where it stopped."""
        self._playback.paused = False

    def interrupt(self) -> None:
        """Drops the queued playback, which will not be played after all, and ends a pause."""
        self._playback.clear()

    def flush(self) -> Samples | bytes:
        """Returns the last `latency` samples, as the last chunk was returned, and resets."""
        tail = self._live.finish().reshape(self.latency, *(self._channel_shape or ()))
        as_bytes = self._gives_bytes
        self.reset()
        return arguments.to_pcm(tail) if as_bytes else tail

    def _skip(self, seconds: float) -> None:
        """For the integrations, which know when the player has gone on without the microphone."""
        self._playback.seek(round(seconds * self._rate))

    def _forget_room(self) -> None:
        """For another listener to the same playback."""
        playback = self._playback
        self.reset()
        self._playback = playback

    def _microphones(self, count: int) -> Microphones:
        return Microphones(self._program, count, self._delay_ms, self._denoising)

    def _reference(self, chunk: Any) -> Block:
        """With as many channels as the model takes."""
        ref = arguments.columns(arguments.chunk_samples(chunk, "ref_chunk", self._ref_channels))
        (samples, channels), taken = ref.shape, self._program.sizes.ref_channels
        if samples and 1 < self._ref_channels != channels:
            raise InputError(
                f"ref_chunk has {channels} channel(s), and ref_channels is {self._ref_channels}"
            )
        if samples and channels > taken == 2:
            ref, channels = self._routing(ref), self._routing.sounding
        if samples and channels > taken and not self._warned:
            problem = f"ref has sound in {channels} channels, and is mixed down to {taken}"
            warnings.warn(problem, stacklevel=3)
            self._warned = True
        return with_channels(ref, taken)

    def _microphone(self, chunk: Any) -> Samples:
        mic = arguments.chunk_samples(chunk, "mic_chunk", 1)
        if len(mic) and self._channel_shape is not None and mic.shape[1:] != self._channel_shape:
            expected = (len(mic), *self._channel_shape)
            raise InputError(f"mic_chunk has shape {mic.shape}: expected {expected}, as before")
        return mic

    def _clean(self, ref: Block, mic: Samples, as_bytes: bool) -> Samples | bytes:
        if not len(mic):
            return b"" if as_bytes else mic.copy()
        channels, self._gives_bytes = arguments.columns(mic), as_bytes
        if self._channel_shape is None and channels.shape[1] > 1:
            self._live = self._microphones(channels.shape[1])
        self._channel_shape = mic.shape[1:]
        is_plain = mic.ndim == self._ref_channels == 1 and not (as_bytes or self._delay_ms)
        self._shortcut = self._live.lives[0].shortcut if is_plain else None
        out = self._live.process(ref, channels).reshape(mic.shape)
        return arguments.to_pcm(out) if as_bytes else out
