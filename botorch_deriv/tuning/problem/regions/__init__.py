"""Where a point may lie: in the box, within known constraints, or in a trust region."""
