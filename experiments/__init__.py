"""Command-line entry points for research."""
