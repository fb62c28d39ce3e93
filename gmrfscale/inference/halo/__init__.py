"""Filling by overlapping tiles, each conditioned on its own window alone."""
