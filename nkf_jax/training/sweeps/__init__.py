"""Trains many variations of one config, each in a workdir of its own, on Optuna."""
