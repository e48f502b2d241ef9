"""Signal processing: spectra, delay tracking, audio files."""
