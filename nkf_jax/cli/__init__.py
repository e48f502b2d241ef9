"""The nkf-jax command: its parser, and a file for each subcommand that needs one."""

from nkf_jax.cli.parser import main

__all__ = ["main"]
