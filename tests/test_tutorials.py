"""The workflows of BoTorch's tutorials at a small size, with only the model changed."""

import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition import multi_objective
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.generation import MaxPosteriorSampling
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Bilog, Warp
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    DominatedPartitioning,
    FastNondominatedPartitioning,
)
from gpytorch.constraints import Interval
from gpytorch.kernels import IndexKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

from botorch_deriv import DerivGP, qLogAnalyticEI, qLogAnalyticNoisyEI
from tests.examples import box, fitted, rand

pytestmark = [
    pytest.mark.slow,
    # BoTorch's own search gives these on its own models too, and goes on.
    pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:A not p.d."),
]
SEARCH = {"num_restarts": 4, "raw_samples": 64, "options": {"maxiter": 40}}


def evaluated(function, X, frozen=()):
    """`n x m` values and `n x m x d` gradients, with NaN for the partials in `frozen`."""
    X = X.detach().requires_grad_()
    Y = function(X)
    columns = [torch.autograd.grad(y.sum(), X, retain_graph=True)[0] for y in Y.unbind(-1)]
    dY = torch.stack(columns, -2)
    dY[..., list(frozen)] = torch.nan
    return Y.detach(), dY


def loop(function, X, steps, propose, frozen=(), modules=dict):
    """The points after some steps of fitting and proposing."""
    for _ in range(steps):
        Y, dY = evaluated(function, X, frozen)
        model = fitted(DerivGP(X, Y, train_dY=dY, **modules()))
        X = torch.cat([X, propose(model, X, Y).detach()])
    return X


def sampler():
    return SobolQMCNormalSampler(torch.Size([64]))


def hill(X, top=0.7):
    """1 at its top, where each of the first two inputs is `top`."""
    return (-4 * (X[..., :2] - top).square().sum(-1, keepdim=True)).exp()


def hill_and_wall(X):
    """The second output must be at most 0, which leaves (0.5, 0.5) as the best point."""
    return torch.cat([hill(X), X.sum(-1, keepdim=True) - 1], -1)


def best_feasible(X):
    Y = hill_and_wall(X)
    return Y[Y[:, 1] <= 0, 0].max()


def two_hills(X):
    return torch.cat([hill(X, 0.25), hill(X, 0.75)], -1)


@pytest.mark.parametrize("kind", [stock.qLogNoisyExpectedImprovement, qLogAnalyticNoisyEI])
def test_a_constrained_loop(kind):
    def propose(model, X, Y):
        objective = stock.GenericMCObjective(lambda Z, X=None: Z[..., 0])
        criterion = kind(model, X, objective=objective, constraints=[lambda Z: Z[..., 1]])
        return optimize_acqf(criterion, box(2), 2, **SEARCH)[0]

    X = loop(hill_and_wall, rand(5, 2), 4, propose)
    assert best_feasible(X) > 0.95 * hill(torch.tensor([0.5, 0.5]))


@pytest.mark.parametrize("method", ["EHVI", "NEHVI", "ParEGO"])
def test_two_objectives(method):
    reference = torch.zeros(2, dtype=torch.float64)

    def propose(model, X, Y):
        if method == "EHVI":
            cells = FastNondominatedPartitioning(reference, Y)
            kind = multi_objective.qLogExpectedHypervolumeImprovement
            criterion = kind(model, reference, cells, sampler())
        elif method == "NEHVI":
            kind = multi_objective.qLogNoisyExpectedHypervolumeImprovement
            criterion = kind(model, reference, X, sampler(), prune_baseline=True)
        else:
            criterion = qLogNParEGO(model, X, sampler=sampler())
        return optimize_acqf(criterion, box(2), 2, sequential=True, **SEARCH)[0]

    def volume(X):
        return DominatedPartitioning(reference, two_hills(X)).compute_hypervolume()

    front = torch.linspace(0.25, 0.75, 200).double().unsqueeze(-1).expand(-1, 2)
    assert volume(loop(two_hills, rand(6, 2), 4, propose)) > 0.6 * volume(front)


def test_a_composite_objective():
    target = two_hills(torch.tensor([0.4, 0.55]).double())
    objective = stock.GenericMCObjective(lambda Z, X=None: -(Z - target).square().sum(-1))

    def propose(model, X, Y):
        criterion = stock.qLogExpectedImprovement(model, objective(Y).max(), sampler(), objective)
        return optimize_acqf(criterion, box(2), 1, **SEARCH)[0]

    assert objective(two_hills(loop(two_hills, rand(6, 2), 4, propose))).max() > -1e-4


def turbo_modules():
    kernel = MaternKernel(ard_num_dims=2, lengthscale_constraint=Interval(0.005, 4.0))
    likelihood = GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))
    return {"covar_module": ScaleKernel(kernel), "likelihood": likelihood}


@pytest.mark.parametrize("method", ["Thompson", "qEI"])
def test_a_trust_region(method):
    def propose(model, X, Y):
        lengths = model.covar_module.base_kernel.lengthscale.detach()[0]
        reach = 0.3 * lengths / lengths.log().mean().exp()
        region = (X[Y.argmax()] + torch.stack([-reach, reach])).clamp(0, 1)
        if method == "qEI":
            return optimize_acqf(qLogAnalyticEI(model, Y.max()), region, 2, **SEARCH)[0]
        with torch.no_grad():
            return MaxPosteriorSampling(model, replacement=False)(
                region[0].lerp(region[1], rand(1000, 2)), 2
            )

    assert hill(loop(hill, rand(4, 2), 4, propose, modules=turbo_modules)).max() > 0.99


def test_a_trust_region_under_a_constraint():
    X = rand(6, 2)
    for _ in range(4):
        Y, dY = evaluated(hill_and_wall, X)
        gain, wall = (
            fitted(DerivGP(X, Y[:, [i]], train_dY=dY[:, i], outcome_transform=t, **turbo_modules()))
            for i, t in enumerate([None, Bilog()])
        )
        with torch.no_grad():
            choose = ConstrainedMaxPosteriorSampling(gain, ModelListGP(wall), replacement=False)
            X = torch.cat([X, choose(rand(600, 2), 2)])
    assert best_feasible(X) > 0.9 * hill(torch.tensor([0.5, 0.5]))


def by_level(X):
    """The last input shifts the hill and lowers it. At 1 it is `hill`."""
    return hill(X[..., :2] + 0.1 * (1 - X[..., 2:])) * (0.8 + 0.2 * X[..., 2:])


def levels(n):
    return torch.cat([rand(n, 2), torch.arange(n).unsqueeze(-1) % 2], -1)


def test_categories():
    def modules():
        mixed = MixedSingleTaskGP(levels(2), rand(2, 1), cat_dims=[2])
        return {"covar_module": mixed.covar_module}

    def propose(model, X, Y):
        criterion, choices = qLogAnalyticEI(model, Y.max()), [{2: 0.0}, {2: 1.0}]
        return optimize_acqf_mixed(criterion, box(3), 1, fixed_features_list=choices, **SEARCH)[0]

    assert by_level(loop(by_level, levels(6), 5, propose, [2], modules)).max() > 0.99


@pytest.mark.parametrize("is_truncated", [False, True])
def test_two_fidelities(is_truncated):
    def modules():
        arguments = {"data_fidelities": [2], "linear_truncated": is_truncated}
        return {
            "covar_module": SingleTaskMultiFidelityGP(
                levels(2), rand(2, 1), **arguments
            ).covar_module
        }

    def best_guess(model):
        mean = stock.FixedFeatureAcquisitionFunction(stock.PosteriorMean(model), 3, [2], [1])
        return optimize_acqf(mean, box(2), 1, **SEARCH)

    def propose(model, X, Y):
        criterion = stock.qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=4,
            current_value=best_guess(model)[1],
            cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, 0.5)),
            project=lambda X: project_to_target_fidelity(X, {2: 1.0}, d=3),
        )
        search = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 10}}
        choices = [{2: 0.0}, {2: 1.0}]
        return optimize_acqf_mixed(criterion, box(3), 1, fixed_features_list=choices, **search)[0]

    X = loop(by_level, levels(10), 2, propose, [2], modules)
    Y, dY = evaluated(by_level, X, [2])
    assert hill(best_guess(fitted(DerivGP(X, Y, train_dY=dY, **modules())))[0]) > 0.9


def test_a_cheap_task_informs_a_dear_one():
    X, test = levels(20), rand(100, 2)
    X[6:, 2] = 0
    Y, dY = evaluated(by_level, X, [2])
    kernel = RBFKernel(ard_num_dims=2, active_dims=[0, 1]) * IndexKernel(2, active_dims=[2])
    ours = fitted(DerivGP(X, Y, train_dY=dY, covar_module=kernel))
    others = fitted(MultiTaskGP(X, Y, 2, output_tasks=[1]))
    with_task = torch.cat([test, torch.ones(100, 1)], -1)
    errors = [
        (m.posterior(x).mean - hill(test)).norm() for m, x in ((ours, with_task), (others, test))
    ]
    assert errors[0] < errors[1]
    criterion = qLogAnalyticEI(ours, Y[X[:, 2] == 1].max())
    x = optimize_acqf(criterion, box(3), 1, fixed_features={2: 1.0}, **SEARCH)[0]
    assert hill(x) > 0.9


def test_a_loop_that_learns_a_warp():
    def function(X):
        return hill((X + 0.01).sqrt(), 0.3)

    def modules():
        priors = {f"concentration{i}_prior": LogNormalPrior(0.0, 0.75**0.5) for i in (0, 1)}
        return {"input_transform": Warp(2, [0, 1], bounds=box(2), **priors)}

    def propose(model, X, Y):
        return optimize_acqf(stock.qLogNoisyExpectedImprovement(model, X), box(2), 1, **SEARCH)[0]

    start = torch.cat([box(2), rand(3, 2)])  # A warp is steepest at the corners.
    assert function(loop(function, start, 8, propose, modules=modules)).max() > 0.98


@pytest.mark.filterwarnings("ignore:All acquisition values")  # Once the maximum is certain.
def test_entropy_search():
    def propose(model, X, Y):
        return optimize_acqf(qLowerBoundMaxValueEntropy(model, rand(200, 2)), box(2), 1, **SEARCH)[
            0
        ]

    assert hill(loop(hill, rand(4, 2), 5, propose)).max() > 0.95


def test_cross_validation_of_two_outputs():
    Y, dY = evaluated(two_hills, X := rand(12, 2))
    folds = gen_loo_cv_folds(X, Y)
    slopes = gen_loo_cv_folds(X, dY.flatten(1)).train_Y.unflatten(-1, (2, 2))
    ours, others = (
        batch_cross_validation(kind, ExactMarginalLogLikelihood, folds, model_init_kwargs=more)
        for kind, more in ((DerivGP, {"train_dY": slopes}), (SingleTaskGP, {}))
    )
    errors = [(each.posterior.mean - each.observed_Y).norm() for each in (ours, others)]
    assert errors[0] < errors[1] / 3
