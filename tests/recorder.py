"""Counting what a computation would ask of a GPU."""

import weakref
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

READ_BACKS = {
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_unique2",
    "allclose",
    "equal",
    "is_nonzero",
    "item",
    "masked_select",
    "nonzero",
}


class Recorder(TorchDispatchMode):
    """Counts operations, those that would stall a GPU, and the bytes of the tensors made.

    Attributes:
        largest: Of any one tensor.
        peak: Of all that were alive at once.
    """

    def __init__(self):
        super().__init__()
        self.operations, self.read_backs, self.largest, self.peak = Counter(), [], 0, 0
        self._alive = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.operations[name] += 1
        indices = tree_leaves(args[1]) if name in ("index", "index_put", "index_put_") else []
        if name in READ_BACKS or any(i is not None and i.dtype == torch.bool for i in indices):
            self.read_backs.append(name)
        result = function(*args, **(kwargs or {}))
        given = {storage.data_ptr() for storage in _storages((args, kwargs))}
        for storage in _storages(result):
            self.largest = max(self.largest, storage.nbytes())
            if (address := storage.data_ptr()) not in given:
                self._alive[address] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, address, None)
                self.peak = max(self.peak, sum(self._alive.values()))
        return result


def _storages(tree):
    return [leaf.untyped_storage() for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
