"""Several outputs: BoTorch gives each a column, and the GP makes them its last batch dimension."""

from torch import Tensor


def as_batch(columns: Tensor) -> Tensor:
    """From `... x n x m` to `... x m x n x 1`."""
    return columns.mT.unsqueeze(-1)


def as_columns(batch: Tensor) -> Tensor:
    """The inverse of `as_batch`."""
    return batch.squeeze(-1).mT


def for_every_output(table: Tensor, event_dims: int = 2) -> Tensor:
    """A table that the outputs share, in a shape that broadcasts against theirs."""
    return table.unsqueeze(-1 - event_dims) if table.dim() > event_dims else table


def shared_if_equal(rows: Tensor) -> Tensor:
    """`... x m x N` rows as one that the outputs share, if all are the same. NaN equals NaN."""
    if rows.dim() < 2:
        return rows
    first = rows[..., :1, :]
    if not ((rows == first) | (rows.isnan() & first.isnan())).all():
        return rows
    return first[0] if rows.dim() == 2 else first
