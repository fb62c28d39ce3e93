"""Stacks of dates and bands, from many files or from the variables of a Dataset."""
