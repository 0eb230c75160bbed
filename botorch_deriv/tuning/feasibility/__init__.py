"""Where the expensive constraints are likely to hold: a GP for each of their margins."""
