"""Estimators that are made of Gaussian solves: a local scale, limits, angles and outliers."""
