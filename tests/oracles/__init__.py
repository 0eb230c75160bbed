"""Slow ways to the right answer, which share no code with the package."""
