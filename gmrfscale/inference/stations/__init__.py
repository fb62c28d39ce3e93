"""Stations over time: completing their table, mapping it, and predicting from the maps."""
