import pytest

from botorch_deriv.tuning.run.planner import Planner
from botorch_deriv.tuning.search.legal import fresh_points

# Optuna's conformance tests are inherited, so they take no decorator. These keep one quick case.
QUICK_CASES = {
    "test_dynamic_range_objective": "20-30",
    "test_single_parameter_objective": "<lambda>0",
}


def pytest_itemcollected(item):
    quick = QUICK_CASES.get(item.originalname)
    if quick is not None and item.callspec.id != quick:
        item.add_marker(pytest.mark.slow)


@pytest.fixture
def told(monkeypatch):
    """Each history that a point is chosen from. To save time, no model is fitted to it."""
    seen = []

    def ask(self, n):
        seen.append(self.history)
        return fresh_points(self.history, n)

    monkeypatch.setattr(Planner, "ask", ask)
    return seen
