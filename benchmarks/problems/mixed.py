"""Cheap tuning tasks with categorical and conditional parameters, on scikit-learn's data sets."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn import datasets, preprocessing
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR
from torch import Tensor

from botorch_deriv import Categorical, Integer, Real

Point = dict[str, Any]

_SCALERS = {
    "standard": preprocessing.StandardScaler,
    "range": preprocessing.MinMaxScaler,
    "robust": preprocessing.RobustScaler,
    None: preprocessing.FunctionTransformer,
}
_KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda r: torch.exp(-r.square() / 2),
    "exponential": lambda r: torch.exp(-r),
    "matern": lambda r: (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
    "cauchy": lambda r: 1 / (1 + r.square()),
}
_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "sigmoid": torch.sigmoid}
_OPTIMISERS = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "rmsprop": torch.optim.RMSprop}
_FAMILIES: dict[str, Callable[..., Any]] = {
    "ridge": Ridge,
    "neighbours": KNeighborsRegressor,
    "support vectors": partial(SVR, coef0=1.0, max_iter=20_000),
    "boosting": partial(GradientBoostingRegressor, n_estimators=40, random_state=0),
}
_STEPS, _TRAINING_ROWS, _BATCHES = 40, 600, 4


class Task(NamedTuple):
    """`loss` gives a deterministic value, and a dict of whichever partials it has."""

    bounds: dict[str, Any]
    loss: Callable[[Point], tuple[float, dict[str, float]]]

    @property
    def is_conditional(self) -> bool:
        return any(each.when for each in self.bounds.values())


@cache
def _data(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return X[order], y[order]


def support_vectors(x: Point) -> tuple[float, dict[str, float]]:
    """The cross-validated RMS error of support vector regression on the diabetes data."""
    X, y = _data("diabetes")
    y = (y - y.mean()) / y.std()
    settings = {key: x[key] for key in ("kernel", "C", "gamma", "epsilon")}
    model = make_pipeline(_SCALERS[x["scaler"]](), SVR(**settings, max_iter=5000))
    return float(np.sqrt(np.mean((cross_val_predict(model, X, y, cv=3) - y) ** 2))), {}


def kernel_ridge(x: Point) -> tuple[float, dict[str, float]]:
    """The leave-one-out squared error on the breast cancer data, with its hypergradient."""
    X, y = (part[:300] for part in _data("breast_cancer"))
    X = torch.from_numpy(_SCALERS[x["scaler"]]().fit_transform(X))
    reals = {key: X.new_tensor(x[key]).requires_grad_() for key in ("lengthscale", "ridge")}
    gram = _KERNELS[x["kernel"]](torch.cdist(X, X, p=x["norm"]) / reals["lengthscale"])
    inverse = torch.linalg.inv(gram + reals["ridge"] * torch.eye(len(X), dtype=X.dtype))
    loss = (inverse @ X.new_tensor(2 * y - 1) / inverse.diagonal()).square().mean()
    partials = torch.autograd.grad(loss, [*reals.values()])
    return loss.item(), {key: each.item() for key, each in zip(reals, partials, strict=True)}


def network(x: Point) -> tuple[float, dict[str, float]]:
    """The validation cross-entropy of a briefly trained network on the 8 x 8 digits."""
    pixels, labels = _data("digits")
    X, y = torch.from_numpy(pixels / 16).float(), torch.from_numpy(labels)
    generator, sizes = torch.Generator().manual_seed(0), ((64, x["width"]), (x["width"], 10))
    weights = [(torch.randn(s, generator=generator) / s[0] ** 0.5).requires_grad_() for s in sizes]
    optimiser = _OPTIMISERS[x["optimiser"]](weights, lr=x["rate"], weight_decay=x["decay"])
    X = X - X.mean(0) if x["centred"] else X

    def loss(rows: slice) -> Tensor:
        logits = _ACTIVATIONS[x["activation"]](X[rows] @ weights[0]) @ weights[1]
        return torch.nn.functional.cross_entropy(logits, y[rows])

    for _ in range(_STEPS):
        optimiser.zero_grad()
        loss(slice(_TRAINING_ROWS)).backward()
        optimiser.step()
    return loss(slice(_TRAINING_ROWS, None)).item(), {}


def model_family(x: Point) -> tuple[float, dict[str, float]]:
    """The validation RMS error of one of four kinds of regression, on Friedman's first function."""
    X, y = datasets.make_friedman1(700, n_features=8, noise=1.0, random_state=0)
    X, y = preprocessing.scale(X), preprocessing.scale(y)
    own = {key: value for key, value in x.items() if key != "family"}
    predicted = _FAMILIES[x["family"]](**own).fit(X[:200], y[:200]).predict(X[200:])
    return float(np.sqrt(np.mean((predicted - y[200:]) ** 2))), {}


def deep_network(x: Point) -> tuple[float, dict[str, float]]:
    """As `network`, with a width for each layer, and with each optimiser's own setting."""
    pixels, labels = _data("digits")
    X, y = torch.from_numpy((pixels - pixels.mean(0)) / 16).float(), torch.from_numpy(labels)
    generator = torch.Generator().manual_seed(0)
    sizes = pairwise([64, *(x[f"width {i + 1}"] for i in range(x["depth"])), 10])
    weights = [(torch.randn(s, generator=generator) / s[0] ** 0.5).requires_grad_() for s in sizes]
    own = {key: x[key] for key in ("momentum", "alpha") if key in x}
    own |= {"betas": (x["beta"], 0.999)} if "beta" in x else {}
    optimiser = _OPTIMISERS[x["optimiser"]](weights, lr=x["rate"], weight_decay=x["decay"], **own)

    def loss(rows: slice) -> Tensor:
        hidden = X[rows]
        for each in weights[:-1]:
            hidden = torch.tanh(hidden @ each)
        return torch.nn.functional.cross_entropy(hidden @ weights[-1], y[rows])

    for step in range(_STEPS):
        optimiser.zero_grad()
        loss(slice(step % _BATCHES, _TRAINING_ROWS, _BATCHES)).backward()
        optimiser.step()
    return loss(slice(_TRAINING_ROWS, None)).item(), {}


TASKS = {
    "support vectors": Task(
        {
            "kernel": Categorical(["rbf", "poly", "sigmoid"]),
            "scaler": Categorical([*_SCALERS]),
            "C": Real(1e-2, 1e2, log=True),
            "gamma": Real(1e-3, 1, log=True),
            "epsilon": Real(1e-2, 1, log=True),
        },
        support_vectors,
    ),
    "kernel ridge": Task(
        {
            "kernel": Categorical([*_KERNELS]),
            "scaler": Categorical([*_SCALERS]),
            "norm": Categorical([1, 2]),
            "lengthscale": Real(0.1, 1e3, log=True),
            "ridge": Real(1e-5, 10, log=True),
        },
        kernel_ridge,
    ),
    "network": Task(
        {
            "optimiser": Categorical([*_OPTIMISERS]),
            "activation": Categorical([*_ACTIVATIONS]),
            "centred": Categorical([False, True]),
            "width": Integer(8, 128, log=True),
            "rate": Real(1e-4, 1, log=True),
            "decay": Real(1e-6, 0.1, log=True),
        },
        network,
    ),
    "model family": Task(
        {
            "family": Categorical([*_FAMILIES]),
            "alpha": Real(1e-3, 1e3, log=True, when={"family": "ridge"}),
            "n_neighbors": Integer(1, 50, log=True, when={"family": "neighbours"}),
            "weights": Categorical(["uniform", "distance"], when={"family": "neighbours"}),
            "kernel": Categorical(["rbf", "poly"], when={"family": "support vectors"}),
            "C": Real(1e-2, 1e2, log=True, when={"family": "support vectors"}),
            "gamma": Real(1e-3, 1, log=True, when={"family": "support vectors"}),
            "degree": Integer(2, 5, when={"kernel": "poly"}),
            "learning_rate": Real(1e-2, 1, log=True, when={"family": "boosting"}),
            "max_depth": Integer(1, 6, when={"family": "boosting"}),
            "subsample": Real(0.3, 1, step=0.1, when={"family": "boosting"}),
        },
        model_family,
    ),
    "deep network": Task(
        {
            "optimiser": Categorical([*_OPTIMISERS]),
            "momentum": Real(0, 0.99, when={"optimiser": "sgd"}),
            "beta": Real(0.5, 0.99, when={"optimiser": "adam"}),
            "alpha": Real(0.5, 0.999, when={"optimiser": "rmsprop"}),
            "rate": Real(1e-4, 1, log=True),
            "decay": Real(1e-6, 0.1, log=True),
            "depth": Integer(1, 3),
            "width 1": Integer(16, 128, step=16),
            "width 2": Integer(16, 128, step=16, when={"depth": [2, 3]}),
            "width 3": Integer(16, 128, step=16, when={"depth": 3}),
        },
        deep_network,
    ),
}
