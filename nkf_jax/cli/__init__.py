"""The nkf-jax command: its arguments, and then one file for each subcommand."""

from nkf_jax.cli.arguments import main

__all__ = ["main"]
