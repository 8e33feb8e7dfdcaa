"""`strip`: sites removed in steps, with a tree and its supports at each."""
