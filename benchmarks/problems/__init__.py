"""Test functions, all to be minimised."""
