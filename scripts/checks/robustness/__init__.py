"""Checks of odd and oversized input, of killed runs, and of the limits on memory and time."""
