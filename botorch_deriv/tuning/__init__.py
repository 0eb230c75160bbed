"""Whole runs: the search space, ask and tell, and `minimize`."""
