"""The reference back end, and the one for training and accelerators."""
