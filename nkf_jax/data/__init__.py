"""Corpora, rooms and scene synthesis."""
