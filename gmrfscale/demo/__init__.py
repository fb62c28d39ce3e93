"""Small data sets for trying things out."""
