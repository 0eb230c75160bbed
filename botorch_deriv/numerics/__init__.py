"""Tensors in, tensors out: no model is known here."""
