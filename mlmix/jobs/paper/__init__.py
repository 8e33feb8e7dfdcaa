"""The commands that prepare finished runs for a paper: `draw` and `methods`."""
