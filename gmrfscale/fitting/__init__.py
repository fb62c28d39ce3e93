"""Parameter estimation: one search, its objectives, and the choice of a family."""
