"""Whole runs: the search space, ask and tell, the journal, and `minimize`."""
