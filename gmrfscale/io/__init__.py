"""Reading and writing rasters, stacks, vectors and tables."""
