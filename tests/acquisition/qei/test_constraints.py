"""The qEI family with BoTorch's `objective` and `constraints`."""

import pickle
from functools import partial

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.objective import (
    ConstrainedMCObjective,
    GenericMCObjective,
    IdentityMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qAnalyticPI,
    qLogAnalyticEI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
    suggest,
    sync_free,
)
from tests.examples import box, ensemble, rand, randn, wave, with_gradients
from tests.oracles.sampling import central_difference, normal_draws, relative_error
from tests.other_models import Sheared
from tests.recorder import Recorder

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning"),
    # From the covariance of a nested list, in `samples`.
    pytest.mark.filterwarnings("ignore:TypedStorage", "ignore:.*(SparseTensor|Sparse invariant)"),
]

FIRST = GenericMCObjective(lambda Z, X=None: Z[..., 0])
CONSTRAINTS = {
    "one": [lambda Z: Z[..., 1]],
    "two": [lambda Z: 0.2 - Z[..., 1], lambda Z: 2 * Z[..., 2] - 0.5],
    "band": [lambda Z: Z[..., 1] - 0.3, lambda Z: -0.8 - 2 * Z[..., 1], lambda Z: Z[..., 2] - 0.5],
    "sum": [lambda Z: Z[..., 1] - 0.5 * Z[..., 2]],
}
LOGS = [qLogAnalyticEI, qLogAnalyticNoisyEI, qLogAnalyticEQI]


def problem(kind="list", noise=0.01, n=8, device="cpu"):
    """A model of three outputs on the square, and its points."""
    X = rand(n, 2, device=device)
    (y, dy), angles = wave(X), 4 * X + 1
    Y, Yvar = torch.cat([y, angles.cos()], -1), X.new_full((n, 3), noise)
    dY = torch.cat([dy.unsqueeze(-2), (-4 * angles.sin()).diag_embed()], -2)

    def single(i, **modules):
        return SingleTaskGP(X, Y[:, i : i + 1], Yvar[:, i : i + 1], **modules)

    def derivative(i):
        return DerivGP(X[:3], Y[:3, i : i + 1], Yvar[:3, i : i + 1], train_dY=dY[:3, i])

    builders = {
        "list": lambda: ModelListGP(*map(single, range(3))),
        "batched": lambda: SingleTaskGP(X, Y, Yvar, input_transform=Normalize(2)),
        "own kernel": lambda: SingleTaskGP(
            X, Y, covar_module=MaternKernel(batch_shape=torch.Size([3]))
        ),
        "nested": lambda: ModelListGP(single(0), SingleTaskGP(X, Y[:, 1:])),
        "sheared": lambda: ModelListGP(single(0), single(1, input_transform=Sheared()), single(2)),
        "outputs": lambda: DerivGP(X[:3], Y[:3], Yvar[:3], train_dY=dY[:3]),
        "gradients": lambda: ModelListGP(*map(derivative, range(3))),
    }
    model = builders[kind]()
    for module in model.modules():
        if getattr(module, "has_lengthscale", False):
            module.lengthscale = 0.15 + 0.15 * torch.rand_like(module.lengthscale)
    return model, X


def built(kind, model, data, *arguments, **options):
    is_plain = kind in (qAnalyticEI, qLogAnalyticEI, qAnalyticPI)
    return kind(model, 0.5 if is_plain else data, *arguments, **options)


@torch.no_grad()
def samples(model, X, log2_count=17):
    """`N x q x m` draws from BoTorch's own joint posterior of all the outputs."""
    law = model.posterior(X).distribution
    covariance = law.covariance_matrix + 1e-10 * torch.eye(law.mean.numel()).to(X)
    draws = normal_draws(0 * covariance[0], covariance, log2_count)
    if law._interleaved:
        return law.mean + draws.view(-1, *law.mean.shape)
    return law.mean + draws.view(-1, *law.mean.mT.shape).mT


def feasible_values(Z, constraints, floor, sign=1):
    is_feasible = torch.stack([each(Z) <= 0 for each in constraints]).all(0)
    return (sign * Z[..., 0]).where(is_feasible, floor)


def sampled(model, X, constraints, level=0.5, power=1, sign=1):
    best = feasible_values(samples(model, X), constraints, -torch.inf, sign).amax(-1)
    gain = (best - sign * level).relu()
    return (gain.pow(power) if power else gain.sign()).mean()


@pytest.mark.parametrize(
    ("kind", "name", "q", "spread", "power", "sign"),
    [
        ("list", "one", 2, 1.0, 1, 1),
        ("list", "band", 4, 0.1, 1, -1),
        ("batched", "two", 3, 0.5, 2, 1),
        ("batched", "sum", 1, 1.0, 3, 1),
        ("own kernel", "sum", 3, 0.5, 1, -1),
        ("nested", "band", 3, 0.5, 0, 1),
        ("sheared", "two", 1, 1.0, 0, -1),
        ("outputs", "two", 2, 0.5, 1, 1),
        ("gradients", "one", 8, 1.0, 1, 1),
    ],
)
def test_it_matches_sampling(kind, name, q, spread, power, sign, device):
    (model, _), constraints = problem(kind, device=device), CONSTRAINTS[name]
    build = partial(qAnalyticEI, power=power) if power else qAnalyticPI
    criterion = build(model, 0.5, FIRST, constraints, maximize=sign > 0)
    centres = rand(64, 1, 2, device=device)
    X = centres[criterion(centres).argmax()] + spread * (rand(q, 2, device=device) - 0.5)
    assert relative_error(criterion(X), sampled(model, X, constraints, 0.5, power, sign)) < 1e-2
    assert_close(with_gradients(criterion, X)[0], criterion(X))


@pytest.mark.parametrize("name", ["one", "band"])
@pytest.mark.parametrize("kind", ["batched", "outputs"])
def test_one_point_is_botorchs_constrained_expected_improvement(kind, name):
    (model, _), X = problem(kind), rand(16, 1, 2)
    limits = {1: (None, 0.0)} if name == "one" else {1: (-0.4, 0.3), 2: (None, 0.5)}
    stock = LogConstrainedExpectedImprovement(model, 0.5, 0, limits)
    ours = qLogAnalyticEI(model, 0.5, FIRST, CONSTRAINTS[name])
    assert_close(with_gradients(ours, X), with_gradients(stock, X), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", ["list", "batched", "own kernel", "sheared", "outputs"])
@pytest.mark.parametrize("weights", [[0.0, -2.0, 0.0], [1.0, -0.5, 3.0]])
def test_an_objective_is_the_same_as_a_posterior_transform(kind, weights):
    (model, data), X, weights = problem(kind), rand(8, 1, 2), torch.tensor(weights).double()
    transform = ScalarizedPosteriorTransform(weights, 0.3)
    objective = GenericMCObjective(lambda Z, X=None: LinearMCObjective(weights)(Z) + 0.3)
    expected = with_gradients(LogExpectedImprovement(model, 0.5, transform), X)
    actual = with_gradients(qLogAnalyticEI(model, 0.5, objective), X)
    assert_close(actual, expected, rtol=1e-5, atol=1e-5)
    by_transform = qLogAnalyticEQI(model, data, posterior_transform=transform)
    assert_close(qLogAnalyticEQI(model, data, objective)(X), by_transform(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "name", "q"), [(1e-4, "two", 1), (0.1, "one", 3), (0.1, "band", 2)]
)
def test_the_noisy_incumbent_is_the_best_feasible_baseline_point(noise, name, q, device):
    (model, data), constraints = problem(noise=noise, n=24, device=device), CONSTRAINTS[name]
    criterion = qAnalyticNoisyEI(model, data, FIRST, constraints)
    X = suggest(criterion, box(2, device), q, options={"maxiter": 2})[0]
    floor = criterion.best_f + criterion._lowest * criterion._improvement(X)[2]
    values = feasible_values(samples(model, torch.cat([X, data]), 16), constraints, floor)
    expected = (values[:, :q].amax(-1) - values[:, q:].amax(-1)).relu().mean()
    assert relative_error(criterion(X), expected) < 2e-2
    assert len(criterion.X_baseline) < len(data)


@pytest.mark.slow
def test_a_long_baseline_keeps_its_best_feasible_points():
    (model, data), X = problem(noise=1e-4, n=30), rand(4, 2, 2)
    copies = data.repeat(18, 1)
    short, long = (
        qAnalyticNoisyEI(model, each, FIRST, CONSTRAINTS["two"]) for each in (data, copies)
    )
    assert relative_error(long(X), short(X)) < 2e-2


def test_the_quantile_improvement_counts_only_likely_feasible_points():
    (model, data), X, constraints = problem(), rand(6, 1, 2), CONSTRAINTS["one"]
    kept = data[model.posterior(data).mean[:, 1] < 0]
    law = model.posterior(X)
    chance = norm.cdf((-law.mean / law.variance.sqrt())[:, 0, 1].detach())
    expected = qAnalyticEQI(model.models[0], kept)(X) * torch.from_numpy(chance)
    assert relative_error(qAnalyticEQI(model, data, FIRST, constraints)(X), expected) < 1e-3


@pytest.mark.parametrize("kind", [qLogAnalyticNoisyEI, qLogAnalyticEQI])
def test_with_no_feasible_point_it_seeks_feasibility(kind):
    model, data = problem()
    constraints, X = [lambda Z: Z[..., 1] + 2], rand(64, 1, 2)
    law = model.posterior(X)
    chance = torch.special.log_ndtr((-2 - law.mean) / law.variance.sqrt())[:, 0, 1]
    # The improvement is nearly the same everywhere, beside a chance that varies by hundreds.
    rest = kind(model, data, FIRST, constraints)(X) - chance
    assert rest[chance > -30].max() - rest[chance > -30].min() < 1.5
    assert rest.isfinite().all()


@settings(max_examples=10)
@given(seed=st.integers(0, 999), name=st.sampled_from(list(CONSTRAINTS)), shift=st.floats(0, 30))
def test_repeats_add_nothing_and_a_batch_lies_between_its_best_point_and_their_sum(
    seed, name, shift
):
    torch.manual_seed(seed)
    (model, _), X = problem(), rand(3, 2)
    constraints = [lambda Z, c=c: c(Z - shift) for c in CONSTRAINTS[name]]
    criterion = qLogAnalyticEI(model, 0.5, FIRST, constraints, num_points=1024)
    singles, (value, gradient) = criterion(X.unsqueeze(-2)), with_gradients(criterion, X)
    assert singles.max() - 2e-2 < value < singles.logsumexp(0) + 1e-3
    assert gradient.isfinite().all()
    crowd = X[:1] + 1e-9 * randn(4, 2)
    assert_close(criterion(crowd), singles[:1], rtol=1e-5, atol=5e-3)
    assert_close(criterion(X[[0, 1, 2, 2, 0]]), value, rtol=1e-5, atol=3e-2)


@pytest.mark.parametrize("kind", [*LOGS, qAnalyticPI])
def test_the_gradient_is_the_values_own(kind):
    model, data = problem()
    criterion = built(kind, model, data, FIRST, CONSTRAINTS["band"], X_pending=rand(1, 2))

    @torch.enable_grad()
    def value(X):
        return with_gradients(criterion, X)[0]

    X = rand(2, 2)
    assert relative_error(with_gradients(criterion, X)[1], central_difference(value, X)[0]) < 1e-3


def test_the_units_of_a_constraint_do_not_matter():
    (model, data), X = problem(), rand(4, 3, 2)
    first, second = (each.posterior(data).mean.detach() for each in model.models[:2])
    values = []
    for unit, offset in ((1.0, 0.0), (1e-6, 1e-2), (1e9, -1e12)):
        both = SingleTaskGP(data, torch.cat([first, unit * second + offset], -1))
        constraints = [lambda Z, offset=offset: 7 * (Z[..., 1] - offset)]
        values.append(qLogAnalyticNoisyEI(both, data, FIRST, constraints)(X))
    assert_close(values[1:], values[:1] * 2, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LOGS)
def test_ensembles_and_batches_of_models_are_each_of_their_models(kind):
    data, X, Y = rand(6, 2), rand(3, 2, 2), randn(2, 6, 2)
    build = partial(built, kind, data=data, objective=FIRST, constraints=CONSTRAINTS["one"])
    together = build(SingleTaskGP(data.expand(2, 6, 2), Y))(X.unsqueeze(1))
    apart = torch.stack([build(SingleTaskGP(data, each))(X) for each in Y], -1)
    assert relative_error(together.exp(), apart.exp()) < 3e-2
    members = ModelListGP(*(ensemble(DerivGP(data, y), [0.5] * 2) for y in Y[0].split(1, -1)))
    batch, value = suggest(criterion := build(members), box(2), 2, options={"maxiter": 1})
    assert_close(value, criterion(batch)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A not p.d.")  # BoTorch's search repeats a point.
@pytest.mark.parametrize("noisy", [False, True])
def test_every_search_finds_a_batch_as_good_as_botorchs(noisy):
    (model, data), constraints = problem(n=16, noise=1e-4), CONSTRAINTS["one"]
    level = feasible_values(model.posterior(data).mean, constraints, -torch.inf).max().item()
    ours = qLogAnalyticNoisyEI if noisy else qLogAnalyticEI
    ours = ours(model, data if noisy else level, FIRST, constraints)
    stock = qLogExpectedImprovement(model, level, objective=FIRST, constraints=constraints)
    search = partial(optimize_acqf, bounds=box(2), q=3, num_restarts=8, raw_samples=128)
    joint, greedy = (search(stock, sequential=each)[0] for each in (False, True))
    pairs = [
        (search(ours), joint),
        (search(ours, sequential=True), greedy),
        (suggest(ours, box(2), 3), greedy),
    ]
    for (batch, _), bar in pairs:
        score = partial(sampled, model, constraints=constraints, level=level)
        assert score(batch) > 0.97 * score(bar)


@pytest.mark.parametrize("kind", [*LOGS, qAnalyticPI])
def test_it_keeps_the_device_rules(kind):
    (model, data), X = problem(), rand(16, 3, 2)
    X[0], X[1, 0] = X[0, 0].clone(), data[0]
    options = {"num_points": 64} if kind is qAnalyticPI else {}
    with torch.device("meta"):
        criterion = built(kind, model, data, FIRST, CONSTRAINTS["band"], **options)
        expected = with_gradients(criterion, X)
    records = []
    for points in (X[:2], X):
        with sync_free(), Recorder() as recorder:
            actual = with_gradients(criterion, points)
        records.append(recorder)
    assert records[0].read_backs == records[1].read_backs == []
    assert records[0].operations == records[1].operations
    assert_close(actual[0], expected[0], rtol=1e-6, atol=1e-6)
    value, gradient = with_gradients(pickle.loads(pickle.dumps(criterion)).float(), X.float())
    assert value.dtype == torch.float32
    assert gradient.isfinite().all()
    assert relative_error(value.exp(), expected[0].exp()) < 1e-2


def test_scoring_many_batches_allocates_little():
    model, data = problem()
    criterion = qLogAnalyticNoisyEI(model, data, FIRST, CONSTRAINTS["two"], num_points=128)
    with torch.no_grad(), Recorder() as recorder:
        assert criterion(rand(1024, 2, 2)).isfinite().all()
    assert recorder.largest < 2**23


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"objective": None}, UnsupportedError, "Say which to maximise"),
        (
            {"objective": lambda Z, X=None: Z[..., 0] ** 2},
            UnsupportedError,
            "objective is not a lin",
        ),
        ({"objective": lambda Z, X: Z[..., 0] + X[..., 0]}, UnsupportedError, "not a linear"),
        ({"objective": ConstrainedMCObjective(FIRST, CONSTRAINTS["one"])}, UnsupportedError, "lin"),
        ({"objective": IdentityMCObjective()}, ValueError, "objective"),
        ({"objective": SobolQMCNormalSampler(torch.Size([8]))}, UnsupportedError, "a sampler"),
        ({"constraints": [lambda Z: Z[..., 1].clamp_max(1e9)]}, UnsupportedError, r"\[0\] is not"),
        ({"constraints": [lambda Z: (Z[..., 1] > 0).double()]}, UnsupportedError, "not a linear"),
        ({"constraints": [lambda Z: Z[..., 1].cumsum(-1)]}, UnsupportedError, "at one point"),
        ({"constraints": [lambda Z: Z[..., 0] - 1]}, UnsupportedError, "the same output"),
        ({"constraints": CONSTRAINTS["one"] + CONSTRAINTS["sum"]}, UnsupportedError, "same output"),
        (
            {"constraints": [lambda Z: Z[..., 1], lambda Z: 1 - Z[..., 1]]},
            ValueError,
            "no feasible",
        ),
        ({"constraints": [lambda Z: Z[..., 3]]}, ValueError, r"constraints\[0\] failed"),
        ({"constraints": [lambda Z: Z[..., 1:]]}, ValueError, "gave shape"),
        ({"constraints": [lambda Z: 0 * Z[..., 1]]}, ValueError, "none of the model's outputs"),
        ({"constraints": [(1, 0.0)]}, TypeError, "is a tuple"),
        ({"constraints": lambda Z: Z[..., 1]}, TypeError, "Give a list"),
        (
            {"posterior_transform": ScalarizedPosteriorTransform(rand(3))},
            UnsupportedError,
            "Linear",
        ),
        ({"method": "tangent"}, UnsupportedError, "takes no constraints"),
        ({"num_points": 2**20}, ValueError, "Pass a lower num_points"),
    ],
)
def test_what_has_no_closed_form_is_refused_with_a_remedy(arguments, error, message):
    arguments = {"objective": FIRST, "constraints": CONSTRAINTS["one"], **arguments}
    with pytest.raises(error, match=message):
        qLogAnalyticEI(problem()[0], 0.5, **arguments)(rand(8, 2))


def test_correlated_outputs_take_an_objective_but_no_constraint():
    X, x = torch.cat([rand(8, 2), torch.arange(8).unsqueeze(-1) % 2], -1), rand(3, 1, 2)
    model, weights = MultiTaskGP(X, wave(X)[0], task_feature=2), rand(2)
    expected = LogExpectedImprovement(model, 0.5, ScalarizedPosteriorTransform(weights))(x)
    assert_close(qLogAnalyticEI(model, 0.5, LinearMCObjective(weights))(x), expected)
    with pytest.raises(UnsupportedError, match="correlated"):
        qLogAnalyticEI(model, 0.5, FIRST, CONSTRAINTS["one"])


@pytest.mark.parametrize("kind", [*LOGS, qAnalyticPI])
def test_botorchs_sampling_keywords_are_explained(kind):
    model, data = problem()
    for name in ("sampler", "prune_baseline", "eta", "fat", "tau_max", "tau_relu", "cache_root"):
        with pytest.raises(UnsupportedError, match=f"^{name}: .* Leave it out"):
            built(kind, model, data, FIRST, **{name: True})
    assert built(kind, model, data, FIRST, [], sampler=None)(data[:1]).isfinite()
