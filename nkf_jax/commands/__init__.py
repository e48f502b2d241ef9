"""What the nkf-jax command does with files and pipes."""
