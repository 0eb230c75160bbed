"""Pictures, by Matplotlib. It is an extra, and is imported only on use."""
