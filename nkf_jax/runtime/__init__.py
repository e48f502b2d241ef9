"""`cancel` and `Stream`. Nothing here imports JAX or builds code: see `program.hand_over`."""
