"""Batched local maximisers that stay on the device, with one for each kind of problem.

- `lbfgs` maximises a smooth function over a box from its gradients. It searches an acquisition
  function to convergence. Inside an acquisition, where nothing may be read back to the host, it
  runs as `fixed_lbfgs`, for a fixed number of steps.
- `newton` maximises a function whose Hessian is cheap, such as a posterior mean or a sample path.
  L-BFGS takes several times as long to get as close.
- `rprop` improves many starting points by a few rough steps. It needs no scale for the function,
  and the caller makes each move, so it works under constraints too.
- `rayleigh_ritz` maximises a nearly quadratic function of a direction, in three wide evaluations.

Other problems go to libraries. SciPy fits hyperparameters and searches under constraints, and
torch's Adam follows stochastic gradients.
"""
