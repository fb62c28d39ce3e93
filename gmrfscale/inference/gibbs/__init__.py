"""Gibbs sampling of Gaussian posteriors."""
