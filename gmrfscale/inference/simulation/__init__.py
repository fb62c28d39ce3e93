"""Draws from priors."""
