"""Whole runs: a proposer optimises a goal, under a model of the outputs, within a region."""
