"""Small operations on whole signals."""

import numpy as np

from nkf_jax.files.samples import Signal, fit_length


def rms(signal: Signal) -> float:
    """Never zero, so that it is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(signal, dtype=np.float64)))) + 1e-12


def delayed(signal: Signal, samples: int) -> Signal:
    """As long as `signal`. A negative delay brings it forward."""
    kept = np.pad(signal, (samples, 0)) if samples >= 0 else signal[-samples:]
    return fit_length(kept, len(signal))
