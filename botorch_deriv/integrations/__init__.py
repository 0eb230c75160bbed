"""Optuna and Ax. Each is an extra, and is imported only on use."""
