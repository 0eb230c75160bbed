"""The front of a run: `minimize`, `Optimizer`, execution, the journal and the answer."""
