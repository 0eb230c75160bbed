"""A descent's estimate of the Hessian, by BFGS, as a multiple of the identity plus a low rank."""

from dataclasses import dataclass

import numpy as np

from botorch_deriv.tuning.arrays import Array

_LEAST_COSINE, _WIDEST_RATIO = 1e-8, 1e14
_RECENT, _ROUNDS = 4, 3


@dataclass(frozen=True)
class Metric:
    """B, with these `curvatures` along `d x r` orthonormal `axes`, and `rest` across them."""

    axes: Array
    curvatures: Array
    rest: float

    @staticmethod
    def of(moves: Array, changes: Array) -> "Metric":
        """From `k x d` moves and the changes in the gradient that they made, oldest first.

        The updates start from a recent move's curvature, as in L-BFGS. Taking it as `‖y‖ / ‖s‖`
        keeps it positive. The least of a few is used, since BFGS mends a curvature that is too low
        far sooner than one that is too high.
        """
        lengths = np.linalg.norm(moves, axis=-1, keepdims=True)
        moves, changes = moves / lengths, changes / lengths
        sizes = np.linalg.norm(changes[-_RECENT:], axis=-1)
        rest = sizes[sizes >= sizes[-1] / _WIDEST_RATIO].min()
        basis = np.linalg.qr(np.vstack([moves, changes]).T).Q
        B = rest * np.eye(basis.shape[-1])
        for s, y in zip(moves @ basis, changes @ basis, strict=True):
            image = B @ s
            if s @ y > _LEAST_COSINE * np.linalg.norm(y) and s @ image > 0:
                B += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
        curvatures, rotation = np.linalg.eigh(B)
        return Metric(
            basis @ rotation, curvatures.clip(curvatures[-1] / _WIDEST_RATIO), float(rest)
        )

    def times(self, rows: Array, power: float) -> Array:
        """`rows @ B^power`."""
        along = rows @ self.axes
        across = rows - along @ self.axes.T if len(self.curvatures) < len(self.axes) else 0
        return (along * self.curvatures**power) @ self.axes.T + self.rest**power * across

    def newton_step(self, gradient: Array, box: Array) -> Array:
        """Nearly the quadratic's minimum in a `2 x d` box about 0, by a few active-set steps.

        Clipping the free minimum instead would run up the walls of a narrow valley.
        """
        step, is_held = np.zeros_like(gradient), np.equal(np.where(gradient > 0, *box), 0)
        free = self.times(-gradient, -1)
        for _ in range(_ROUNDS):
            columns = self.times(np.eye(len(step))[is_held], -1)
            forces = np.linalg.lstsq(columns[:, is_held], (step - free)[is_held], rcond=1e-15)[0]
            move = np.where(is_held, 0, free + forces @ columns - step)
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(move == 0, np.inf, (np.where(move < 0, *box) - step) / move)
            share = min(1.0, room.min())
            is_hit = np.less_equal(room, share)
            is_held = is_held | is_hit
            step = np.where(is_hit, np.where(move < 0, *box), step + share * move)
            if share == 1:
                break
        return step
