"""Connected regions of a label raster."""
