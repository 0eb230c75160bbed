"""Gaussian processes on values and derivatives, and their factorised posterior."""
