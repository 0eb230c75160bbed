"""The sources of a run's points: the design, probes, descents and the papers' criteria."""
