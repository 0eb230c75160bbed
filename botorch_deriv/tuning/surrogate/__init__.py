"""The models that a run fits to its outputs, and to where its evaluations fail."""
