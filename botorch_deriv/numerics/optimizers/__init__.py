"""Batched local maximisers, each named for its algorithm.

- `newton` suits kernel expansions, such as posterior means and sample paths, whose Hessians are
  cheap. Four of its steps get about as close as twelve of `bfgs`, in half the time.
- `bfgs` suits searches in d variables inside an acquisition function, which have only gradients.
  It takes a fixed number of steps on every row, so it never reads a value back to the host, and
  the function may depend on a row's position. Its dense matrix makes a step cheap for small d.
- `lbfgs` suits the outer search of an acquisition function, in `D = q · d` variables. Its steps
  cost O(D) where those of `bfgs` cost O(D²). It runs to a tolerance and drops the rows that have
  converged, which takes a read-back, so it must not be called inside a `forward`.
- `rprop` suits a few rough steps to improve starts. It needs no scale for the function, and the
  caller makes each move, so it works on a polytope too.
- `rayleigh_ritz` suits a direction, where an evaluation's cost is in its number of operations and
  not in its width. It takes three evaluations.
"""
