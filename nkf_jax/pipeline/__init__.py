"""One hop from samples to samples: the aligner, the STFT around a filter, and the guard."""
