"""Checks of what training learns, and of what it costs."""
