"""What makes the code fit for CUDA, checked on any machine. See also `second_device`."""

import pickle
from functools import partial

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

from botorch_deriv import (
    DerivEI,
    DerivGP,
    ExpectedLoss,
    LogDerivEI,
    derivative_posterior,
    normal_cdf,
    qAnalyticEI,
    qAnalyticPI,
    qDerivKG,
    qDirectionalKG,
    qLogAnalyticEI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
    qLogDerivKG,
    suggest,
    sync_free,
    truncated_normal_moments,
)
from botorch_deriv.numerics.improvement import convex as convex_improvement
from tests.examples import (
    FORMS,
    best_value,
    box,
    ensemble,
    formed_gp,
    gradient_gp,
    mixed_gp,
    rand,
    randn,
    value_gp,
    wave,
    with_gradients,
)
from tests.oracles.sampling import relative_error
from tests.recorder import Recorder


def recorded(criterion, X, monkeypatch):
    with_gradients(criterion, X)  # The cubature rule is built once, on the host.
    with monkeypatch.context() as patch, sync_free(), Recorder() as recorder:
        for name in ("numpy", "tolist", "__array__"):  # These pass by the dispatcher.
            patch.setattr(torch.Tensor, name, lambda *_, n=name: recorder.read_backs.append(n))
        with_gradients(criterion, X)
    return recorder


MODELS = {"values": lambda: value_gp(d=3), "gradients": lambda: gradient_gp(d=3), "mixed": mixed_gp}
CRITERIA = {
    "qEI": partial(qAnalyticEI, best_f=1.0),
    "log qEI": partial(qLogAnalyticEI, best_f=1.0),
    "KG": partial(qDerivKG, bounds=box(3), observe="value"),
    "log d-KG": partial(qLogDerivKG, bounds=box(3)),
    "directional": partial(qDirectionalKG, bounds=box(3), num_fantasies=16),
}


def test_the_default_device_is_not_used():
    """Data may be on the CPU while new tensors go elsewhere. A stray "meta" tensor fails."""
    X, bounds = rand(6, 3), box(3)
    Y, dY = wave(X)

    def run():
        model = DerivGP(X, Y, train_dY=dY)
        model.compute_custom_loss().backward()
        criteria = qLogAnalyticEI(model, 1.0), qLogDerivKG(model, bounds, num_fantasies=8)
        return [suggest(each, bounds, 3, seed=0, options={"maxiter": 2}) for each in criteria]

    with torch.device("meta"):
        actual = run()
    assert_close(actual, run(), rtol=0, atol=0)


@pytest.mark.parametrize("name", FORMS)
def test_no_form_of_model_uses_the_default_device(name):
    model, X = formed_gp(name), rand(2, 3)
    with torch.device("meta"):
        model.compute_custom_loss().backward()
        actual = derivative_posterior(model.subset_output([0]), X).mean
    assert_close(actual, derivative_posterior(model.subset_output([0]), X).mean)


@pytest.mark.parametrize("name", ["polynomial", "warp"])
def test_closed_forms_and_transforms_read_nothing_back(name, monkeypatch):
    criterion = qLogAnalyticEI(formed_gp(name), 1.0)
    few, many = (recorded(criterion, rand(b, 2, 3), monkeypatch) for b in (2, 64))
    assert few.read_backs == []
    assert few.operations == many.operations


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_model_follows_to_and_is_close_in_float32(name):
    model, X = formed_gp(name), rand(4, 3)
    expected = derivative_posterior(model, X).mean[..., :3]
    copy = pickle.loads(pickle.dumps(model)).float()
    assert copy.compute_custom_loss().isfinite()
    actual = derivative_posterior(copy, X.float()).mean[..., :3]
    assert relative_error(actual.double(), expected) < 1e-2


def test_the_recorder_sees_read_backs(monkeypatch):
    def careless(X):
        X.tolist()
        return torch.linalg.cholesky(X @ X.T).sum() + X[X > 0.5].sum() * X.sum().item()

    seen = set(recorded(careless, rand(2, 2), monkeypatch).read_backs)
    assert seen >= {"tolist", "_linalg_check_errors", "index", "_local_scalar_dense"}


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 2, 7])
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("model", MODELS)
def test_nothing_is_read_back(model, criterion, q, monkeypatch):
    criterion = CRITERIA[criterion](MODELS[model](), X_pending=rand(1, 3) if q > 1 else None)
    assert recorded(criterion, rand(3, q, 3), monkeypatch).read_backs == []


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("criterion", ["log qEI", "log d-KG", "directional"])
@pytest.mark.parametrize("model", MODELS)
def test_the_operations_do_not_grow_with_the_batch(model, criterion, q, monkeypatch):
    criterion = CRITERIA[criterion](MODELS[model]())
    few, many = (recorded(criterion, rand(b, q, 3), monkeypatch).operations for b in (2, 64))
    assert few == many


@pytest.mark.parametrize("q", [1, 3, 8])
@pytest.mark.parametrize("criterion", ["log qEI", "log d-KG"])
def test_the_shortcuts_change_nothing(criterion, q):
    criterion, X = CRITERIA[criterion](gradient_gp(d=3)), rand(16, q, 3)
    with sync_free():
        plain = with_gradients(criterion, X)
    assert_close(with_gradients(criterion, X), plain, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("unknown_kernel", [False, True])
def test_scoring_many_raw_samples_allocates_little(unknown_kernel):
    model = value_gp(n=300, d=6)
    if unknown_kernel:
        model.covar_module = type("Mine", (type(model.covar_module),), {})().double()
    criterion = qLogAnalyticEI(model, best_value(model), num_points=256)
    with torch.no_grad(), Recorder() as recorder:
        assert criterion(rand(4096, 8, 6)).isfinite().all()
    assert recorder.largest < 2**26


@pytest.mark.parametrize("q", [1, 4, 8])
@pytest.mark.parametrize("build", [gradient_gp, value_gp])
def test_float32_is_finite_and_close(build, q, device):
    model, X = build(d=3, device=device), rand(32, q, 3, device=device)
    X[0], X[1, 0] = X[0, 0].clone(), model.train_inputs[0][0]
    criterion = qLogAnalyticEI(model, best_value(model))
    expected, expected_gradient = with_gradients(criterion, X)
    value, gradient = with_gradients(qLogAnalyticEI(model.float(), criterion.best_f), X.float())
    assert value.dtype == torch.float32
    assert value.isfinite().all()
    assert gradient.isfinite().all()
    likely = expected > expected.max() - 10
    assert_close(value[likely].double(), expected[likely], rtol=0, atol=1e-2)
    assert relative_error(gradient[likely], expected_gradient[likely]) < 2e-2


@pytest.mark.parametrize("observe", ["value", "gradient"])
@pytest.mark.parametrize("model", MODELS)
def test_the_knowledge_gradient_in_float32(model, observe, device):
    model, X = MODELS[model]().to(device), rand(16, 3, 3, device=device)
    X[0], X[1, 0] = X[0, 0].clone(), model.train_inputs[0][0]
    expected = qDerivKG(model, box(3, device), observe=observe)(X)
    criterion = qLogDerivKG(model.float(), box(3, device).float(), observe=observe)
    value, gradient = with_gradients(criterion, X.float())
    assert value.isfinite().all()
    assert gradient.isfinite().all()
    assert relative_error(criterion(X.float()).exp(), expected) < 1e-2


def test_the_operations_do_not_grow_with_the_fantasies(monkeypatch):
    model, X = mixed_gp(), rand(2, 2, 3)
    few, many = (qDerivKG(model, box(3), num_fantasies=count) for count in (16, 512))
    assert recorded(few, X, monkeypatch).operations == recorded(many, X, monkeypatch).operations


@pytest.mark.slow
@pytest.mark.parametrize(("batches", "fantasies"), [(256, 64), (1, 2**14)])
def test_the_knowledge_gradient_allocates_little(batches, fantasies):
    criterion = qDerivKG(gradient_gp(n=40, d=6), box(6), num_fantasies=fantasies)
    with torch.no_grad(), Recorder() as recorder:
        assert criterion(rand(batches, 4, 6)).isfinite().all()
    assert recorder.largest < 2**24


@pytest.mark.parametrize("criterion", ["qEI", "KG", "directional"])
def test_an_acquisition_moves_with_to(criterion, device):
    criterion, X = CRITERIA[criterion](gradient_gp(d=3), X_pending=rand(1, 3)), rand(4, 2, 3)
    expected = criterion(X)
    actual = criterion.to(device, torch.float32)(X.to(device, torch.float32))
    assert_close(actual.cpu(), expected.float(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("method", convex_improvement.RULES)
@pytest.mark.parametrize("model", MODELS)
def test_deriv_ei_reads_nothing_back_in_a_fixed_number_of_operations(
    model, method, power, monkeypatch
):
    criterion, X = LogDerivEI(MODELS[model](), 1.0, method=method, power=power), rand(64, 1, 3)
    few, many = (recorded(criterion, points, monkeypatch) for points in (X[:2], X))
    assert few.read_backs == many.read_backs == []
    assert few.operations == many.operations
    with sync_free():
        plain = with_gradients(criterion, X)
    assert_close(with_gradients(criterion, X), plain)


@pytest.mark.parametrize("method", convex_improvement.RULES)
@pytest.mark.parametrize("model", MODELS)
def test_deriv_ei_moves_to_float32(model, method, device):
    criterion, X = DerivEI(MODELS[model](), 1.0, method=method), rand(64, 1, 3)
    expected = criterion(X)
    actual = criterion.to(device, torch.float32)(X.to(device, torch.float32))
    assert relative_error(actual.cpu(), expected) < 1e-3


def test_deriv_ei_and_sample_paths_allocate_little():
    model, X = gradient_gp(n=40, d=6), rand(8192, 1, 6)
    paths = draw_matheron_paths(model, torch.Size([2]))
    with torch.no_grad(), Recorder() as recorder:
        assert LogDerivEI(model, 1.0, method="quadrature")(X).isfinite().all()
        assert paths(X.view(-1, 2, 1, 6)).shape == (4096, 2, 1)
        assert paths(X[:, 0]).shape == (2, 8192)
    assert recorder.largest < 2**25


BASELINE = torch.linspace(0, 1, 18, dtype=torch.float64).view(3, 6).T
FAMILY = {
    "exact": partial(qLogAnalyticEI, best_f=1.0),
    "square": partial(qLogAnalyticEI, best_f=1.0, power=2),
    "tangent": partial(qLogAnalyticEI, best_f=1.0, method="tangent"),
    "proxy": partial(qLogAnalyticEI, best_f=1.0, method="proxy"),
    "noisy": partial(qLogAnalyticNoisyEI, X_baseline=BASELINE),
    "quantile": partial(qLogAnalyticEQI, X_baseline=BASELINE),
    "PI": partial(qAnalyticPI, best_f=1.0),
}


@pytest.mark.parametrize("q", [1, 2, 4])
@pytest.mark.parametrize("name", FAMILY)
def test_the_multipoint_family_keeps_the_rules(name, q, monkeypatch):
    model, X = gradient_gp(d=3), rand(64, q, 3)
    build = partial(FAMILY[name], model, num_points=64 if q > 2 or name == "noisy" else None)
    few, many = (recorded(build(), points, monkeypatch) for points in (X[:2], X))
    assert few.read_backs == many.read_backs == []
    assert few.operations == many.operations

    with sync_free():
        actual = with_gradients(build(), X[:8])
    assert_close(actual, with_gradients(build(), X[:8]), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["exact", "noisy", "quantile"])
def test_a_searchs_operations_grow_with_neither_the_batches_nor_their_size(name, monkeypatch):
    criterion = FAMILY[name](gradient_gp(d=3))
    few, many = (recorded(criterion, rand(*shape, 3), monkeypatch) for shape in ((2, 3), (64, 8)))
    assert few.read_backs == many.read_backs == []
    assert few.operations == many.operations


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("q", [1, 2, 5])
@pytest.mark.parametrize("name", FAMILY)
def test_the_multipoint_family_is_finite_on_exact_data_and_repeats(name, q, dtype, device):
    data = torch.cat([BASELINE, rand(20, 3)]).to(device, dtype)
    Y, dY = wave(data)
    model = DerivGP(data, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY)
    criterion = FAMILY[name](
        model.double(),
        num_points=64 if q > 2 else None,
        **({"X_baseline": data.double()} if name in ("noisy", "quantile") else {}),
    )
    X = torch.cat([data[torch.randint(26, (24, q))], rand(8, q, 3).to(data)])
    X[:8], X[8:16] = X[:8, :1].clone(), X[8:16] + 1e-5 * rand(8, q, 3).to(X)
    results = with_gradients(criterion._as_log().to(dtype), X)
    assert all(part.isfinite().all() and part.dtype == dtype for part in results)


def test_the_normals_functions_read_nothing_back(monkeypatch):
    def both(root):
        law = root[..., 0], root[..., 1], root @ root.mT
        return (
            normal_cdf(*law, num_points=32) + truncated_normal_moments(*law, num_points=32)[1].sum()
        )

    assert recorded(both, randn(3, 4, 4), monkeypatch).read_backs == []


BOX = box(3)
ON_ENSEMBLES = {
    "qEI": (partial(qLogAnalyticEI, best_f=1.0, num_points=64), 3),
    "noisy": (partial(FAMILY["noisy"], num_points=64), 2),
    "quantile": (FAMILY["quantile"], 2),
    "DerivEI": (partial(LogDerivEI, best_f=1.0), 1),
    "d-KG": (partial(qLogDerivKG, bounds=BOX, num_fantasies=8), 2),
    "directional": (partial(qDirectionalKG, bounds=BOX, num_fantasies=4), 1),
    "loss": (ExpectedLoss, 1),
    "two steps": (partial(ExpectedLoss, bounds=BOX, lookahead=2, num_fantasies=4), 1),
    "confident": (partial(ExpectedLoss, bounds=BOX, confidence=0.3, method="mean"), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_ENSEMBLES)
def test_an_ensemble_is_one_more_batch_dimension(name, monkeypatch):
    (build, q), model = ON_ENSEMBLES[name], gradient_gp(d=3)
    small, large = ensemble(model, [0.5] * 2), ensemble(model, [0.125] * 8)
    X, criterion = rand(32, q, 3), build(small)
    few, many = recorded(criterion, X[:2], monkeypatch), recorded(build(large), X, monkeypatch)
    assert few.read_backs == many.read_backs == []
    if name != "noisy":  # Its work depends on how many of the baseline's points are kept.
        assert few.operations == many.operations

    expected = with_gradients(criterion, X[:4])
    with sync_free():
        assert_close(with_gradients(build(small), X[:4]), expected, rtol=1e-6, atol=1e-6)
    value, gradient = with_gradients(criterion.to(torch.float32), X[:4].float())
    assert gradient.isfinite().all()
    assert_close(value, expected[0].float(), rtol=2e-2, atol=2e-2)


def test_lookahead_allocates_little():
    criterion = ExpectedLoss(ensemble(gradient_gp(d=3)), BOX, lookahead=2)
    with Recorder() as recorder:
        assert with_gradients(criterion, rand(256, 1, 3))[1].isfinite().all()
    assert recorder.largest < 2**24
