"""The joint posterior of all the dates and bands of a stack."""
