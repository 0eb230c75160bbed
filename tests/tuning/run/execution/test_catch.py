"""Which exceptions are failures, and which end the run."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

from botorch_deriv import minimize
from tests.tuning.objectives import bowl, overflows

SETTINGS = {"bounds": [(0, 1)] * 2, "budget": 6, "seed": 0, "progress": False}


@pytest.mark.parametrize("pool", [nullcontext, ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_uncaught_error_ends_the_run_and_keeps_the_value(pool):
    with pool() as executor, pytest.raises(OverflowError) as raised:
        minimize(sum, jac=overflows, catch=KeyError, executor=executor, **SETTINGS)
    assert raised.value.result.nfev == 1
    assert np.isfinite(raised.value.result.y).all()


def test_only_the_named_errors_are_failures():
    errors = iter([None, KeyError(), None, TimeoutError()])

    def fun(x):
        if (error := next(errors)) is not None:
            raise error
        return bowl(x)

    with pytest.warns(RuntimeWarning, match="KeyError"), pytest.raises(TimeoutError) as raised:
        minimize(fun, jac=True, catch=[LookupError, ValueError], **SETTINGS)
    assert np.isnan(raised.value.result.y).tolist() == [False, True, False]


@pytest.mark.parametrize("catch", [None, "ValueError", KeyboardInterrupt, [ValueError()]])
def test_catch_must_name_exceptions(catch):
    with pytest.raises(TypeError, match="catch is"):
        minimize(sum, catch=catch, **SETTINGS)


def test_residuals_are_recognised():
    with pytest.raises(TypeError, match="least_squares"):
        minimize(lambda x: (np.append(x, 1), np.eye(3, 2)), jac=True, **SETTINGS)
