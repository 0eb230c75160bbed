"""What to do in place of the keywords of BoTorch's sampling acquisitions."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from botorch.exceptions import UnsupportedError

P = ParamSpec("P")

_SMOOTHING = "This criterion has no smoothing to tune. Leave it out."
_PRUNING = "The noisy criterion always prunes its baseline, for all members at once. Leave it out."
_REMEDIES = {
    "sampler": "This criterion takes no sampler. Leave it out, and set num_points for accuracy.",
    "prune_baseline": _PRUNING,
    "marginalize_dim": _PRUNING,
    "cache_root": "The noisy criterion always factorises its baseline once. Leave it out.",
    "incremental": "Pending points always join the batch, which has the same best X. Leave it out.",
    "eta": "Constraints count by their probability of being met, in any units. Leave it out.",
    **dict.fromkeys(["fat", "tau", "tau_max", "tau_relu"], _SMOOTHING),
}


def explains_sampling_keywords(constructor: Callable[P, None]) -> Callable[P, None]:
    """Refuse those keywords with a remedy, unless they are None, which asks for nothing."""

    @wraps(constructor)
    def checked(*args: P.args, **kwargs: P.kwargs) -> None:
        given = [name for name in _REMEDIES if kwargs.pop(name, None) is not None]
        if given:
            raise UnsupportedError(" ".join(f"{name}: {_REMEDIES[name]}" for name in given))
        constructor(*args, **kwargs)

    return checked
