"""Acquisition functions, one file a criterion."""
