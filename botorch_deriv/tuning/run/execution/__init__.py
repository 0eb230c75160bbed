"""Calling the user's function, in this thread or on an executor."""
