"""Weights files, and the weights this project trained."""
