"""What a model has beside its canceller. Each is a key of its config, params and provenance."""

DENOISER, ISOLATOR, DETECTOR = PARTS = "denoiser", "isolator", "detector"
