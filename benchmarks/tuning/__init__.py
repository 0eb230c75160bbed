"""Real models, tuned with `minimize`."""
