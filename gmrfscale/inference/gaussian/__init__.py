"""Posteriors of Gaussian fields, by direct solution."""
