"""What a run has observed: its records, as one table of outputs, and its pending points."""
