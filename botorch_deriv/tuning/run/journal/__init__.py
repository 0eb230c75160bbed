"""The file that keeps the evaluations of a run, so that it can resume."""
