"""Evaluations that find out whether there is noise, and whether the gradients are right."""
