"""Cancels echo with an exported model, using only NumPy, soundfile and onnxruntime.

python examples/onnx_cancel.py model.onnx ref.wav mic.wav out.wav [--delay MILLISECONDS]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile


def cancel(session: onnxruntime.InferenceSession, ref: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """`ref` is already delayed, and as long as `mic`."""
    facts = session.get_modelmeta().custom_metadata_map
    window, hop = int(facts["window"]), int(facts["hop"])
    taper = np.hanning(window + 1)[:-1]

    # The last frame is the last one whose centre is inside the signal.
    signals = np.pad(np.stack([ref, mic]), ((0, 0), (window - hop, window // 2)))
    out, weight = np.zeros((2, signals.shape[1]))
    state = np.zeros(session.get_inputs()[2].shape, np.float32)
    for start in range(0, len(out) - window + 1, hop):
        spectra = np.fft.rfft(signals[:, start : start + window] * taper)
        planes = np.stack([spectra.real, spectra.imag], axis=1).astype(np.float32)
        cleaned, state = session.run(None, {"ref": planes[0], "mic": planes[1], "state": state})
        out[start : start + window] += np.fft.irfft(cleaned[0] + 1j * cleaned[1]) * taper
        weight[start : start + window] += taper**2
    return (out / np.maximum(weight, 1e-6))[window - hop :][: len(mic)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "ref", "mic", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--delay", type=float, default=0, help="how far the echo lags, in ms")
    args = parser.parse_args()
    if args.out.exists() and any(map(args.out.samefile, (args.model, args.ref, args.mic))):
        sys.exit(f"error: {args.out}: the output would overwrite an input")

    session = onnxruntime.InferenceSession(args.model)
    rate = int(session.get_modelmeta().custom_metadata_map["sample_rate"])
    (ref, ref_rate), (mic, mic_rate) = soundfile.read(args.ref), soundfile.read(args.mic)
    if not (ref_rate == mic_rate == rate and ref.ndim == mic.ndim == 1 and args.delay >= 0):
        sys.exit(f"error: needs two mono files at {rate} Hz, and a delay of 0 or more")
    ref = np.pad(ref, (round(args.delay * rate / 1000), len(mic)))[: len(mic)]
    soundfile.write(args.out, cancel(session, ref, mic), rate, "FLOAT")


if __name__ == "__main__":
    main()
