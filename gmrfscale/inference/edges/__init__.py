"""The Geman-McClure field: its posterior mode and posterior draws."""
