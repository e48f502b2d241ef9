"""Word errors, by a speech recogniser, against its own reading of the clean talker."""

import functools
import os
import re
from typing import Any

import numpy as np

from nkf_jax.errors import InputError, first_line, import_extra
from nkf_jax.files.samples import Signal


def recogniser_name() -> str:
    """A faster-whisper model: its name on the hub, or its folder."""
    return os.environ.get("NKF_JAX_WHISPER") or "base"


@functools.cache
def _recogniser(name: str) -> Any:
    whisper = import_extra("faster_whisper", "faster-whisper")
    try:
        # In 8 bits, its reading depends on the kind of CPU.
        return whisper.WhisperModel(name, "cpu", compute_type="float32", cpu_threads=1)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"NKF_JAX_WHISPER: cannot load the recogniser {name!r}: {first_line(error)}"
        ) from error


@functools.lru_cache(maxsize=8)
def _read(samples: bytes, name: str) -> str:
    segments, _ = _recogniser(name).transcribe(
        np.frombuffer(samples, np.float32),
        language="en",
        beam_size=1,
        temperature=0.0,
        without_timestamps=True,
        condition_on_previous_text=False,
        max_new_tokens=100,
    )
    return " ".join(
        re.findall(r"[a-z0-9']+", " ".join(segment.text for segment in segments).lower())
    )


def word_error_rate(clean: Signal, out: Signal) -> float:
    """In per cent. NaN if the recogniser hears no word from the clean talker."""
    spoken, heard = (
        _read(signal.astype(np.float32).tobytes(), recogniser_name()) for signal in (clean, out)
    )
    return 100 * float(import_extra("jiwer").wer(spoken, heard)) if spoken else float("nan")
