"""One module for each command: its options, its checks, its run and its result. `base` has their common shape."""
