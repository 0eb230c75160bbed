"""The rules that choose points by maximising a criterion under the global model."""
