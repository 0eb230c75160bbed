"""Local descents, which follow exact gradients to a minimum at full precision."""
