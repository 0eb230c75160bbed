"""Maximising acquisitions through BoTorch's `optimize_acqf`."""
