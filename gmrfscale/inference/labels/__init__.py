"""Posteriors of Potts label fields."""
