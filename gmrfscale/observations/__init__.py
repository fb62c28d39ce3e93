"""Pixels, points, averages, blur and counts: each an observation operator and an error model."""
