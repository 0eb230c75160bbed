"""Every number that steers a run, each with its reason.

Size limits, and allowances for rounding, stand beside the code that they guard. Distances are in
the unit cube. The `ablations` benchmark measures what the heuristics gain.
"""

from dataclasses import dataclass, replace

from botorch_deriv.models.hyperparameters.defaults import GRADIENT_LEVEL, VALUE_NOISE
from botorch_deriv.models.hyperparameters.positive import Positive


@dataclass(frozen=True)
class Shared:
    """Conventions that several parts of a run follow."""

    bound_stds: float = 2.0  # A confidence bound is this many standard deviations from the mean.
    surprising_stds: float = 4.0  # Chance does not explain a value this far from its prediction.
    small_risk: float = 0.02  # A noisy answer may be wrong, or fail, with this probability.
    confidence: float = 0.95  # A noisy answer must be feasible with this probability.
    fewest_values: int = 8  # Fewer values are too few to test for noise or for outliers.
    first_values: int = 12  # A design has at most this many. They show an output's size.
    near: float = 1e-3  # Points that are closer count as one minimum, or as one pending point.
    same_point: float = 1e-4  # Points that are closer may differ only by the user's rounding.


@dataclass(frozen=True)
class Sampling:
    """Finding points in a region, and spreading them over it."""

    trials: int = 4096  # This many Sobol points measure the region's share of the box.
    large_share: float = 0.05  # A region with this share is sampled by rejection.
    points: int = 64  # This many show a margin's scale, and are projected to find a small region.
    shortlist: int = 32  # This many seeds are enough, and a repair compares as many integers.
    steps: int = 16  # A repair takes at most this many Newton steps, or strides of an integer.
    patience: int = 8  # A repair of integers ends after this many changes with no progress.
    walkers: int = 256  # The differences between this many walkers take the region's shape.
    moves: int = 120  # This many moves spread the walkers. A greedy repair gets as many.
    curved_moves: int = 8  # They get fewer on a nonlinear equality, where each move is costly.
    thinning: int = 20  # Between two samples they make fewer moves, by this factor.
    shortest_move: float = 0.03  # A move is a log-uniform share of a difference, down to this.
    jitter: float = 0.1  # Noise of this share of the walkers' spread lets a move leave their span.
    jumping: float = 0.25  # This share of the moves are long ones, which reach other islands.
    discontinuity: float = 0.1  # A margin has jumped if a nudge changes it by this share.


@dataclass(frozen=True)
class Model:
    """The global models of the merit and of the margins. Gains are in nats."""

    # The log lengthscales have this prior standard deviation about their common level. With few
    # points, independent ones would make some input look irrelevant.
    pooling: float = 0.35
    knee_spread: float = 2.0  # The logarithm of a warp's knee has this prior standard deviation.
    # The model of a trend takes fine ripples for noise, which is far larger in the slopes.
    ripple_heights: Positive = replace(VALUE_NOISE, median=0.01)
    ripple_slopes: Positive = replace(GRADIENT_LEVEL, median=30.0)
    # Fits start from their priors at checkpoints, between which the data grow by this share. The
    # same share of a thinned model's points are the newest.
    growth: float = 0.3
    contending: float = 8.0  # A family this near to the best may overtake it between checkpoints.
    warm_steps: int = 3  # Between checkpoints, a fit takes this many steps from the last one's.
    worthwhile_gain: float = 15.0  # It takes none unless they promise to gain this much.
    many_inputs: int = 16  # With more inputs, a run hardly informs single lengthscales.
    wide_steps: int = 10  # A fit with that many inputs takes only this many steps.
    thinned_rows: int = 320  # A thinned model holds about this many values and partials.
    thinned_points: tuple[int, int] = 14, 256  # Its number of points stays in this range.
    margin_points: int = 32  # A margin's fit holds this many values, and as many partials.
    margin_multiple: int = 3  # Its posterior is cheaper than its fit, and holds this multiple.
    margin_pooling: float = 1.0  # It is looser, since most margins depend on only a few inputs.
    margin_knee: float = 10.0  # The knee is high, since most margins need little warping.
    # A margin has little noise if the objective has none. A fit starts high, to find any there is.
    unexpected_noise: Positive = replace(VALUE_NOISE, median=1e-10, spread=5.0, headroom=1e6)
    clear_gain: float = 0.5  # A margin of a noisy run must gain this much to count as exact.
    plausible_score: float = -1.0  # A pending point with a higher score counts as feasible.


@dataclass(frozen=True)
class Failures:
    """The classifier of where evaluations fail."""

    rates: tuple[float, ...] = 0.02, 0.15, 0.4  # It averages over these rates of chance failures.
    lengths: tuple[float, ...] = 0.25, 0.75  # It averages over these lengthscales, times √d.
    latent_mean: float = -0.5  # A priori, evaluations fail in a third of the box.
    tolerated_risk: float = 1 / 3  # A point with a higher risk is not worth an evaluation.


@dataclass(frozen=True)
class Outliers:
    """Penalties, blow-ups and spikes."""

    gap: float = 5.0  # A wide gap multiplies the excess over the lowest value by at least this.
    rarity: float = 4.0  # Before any data, one value in 1 + this is expected to be an outlier.
    log_range: float = 20.0  # An outlier's log size is uniform over this range, for both signs.
    near: float = 0.02  # A low value is doubted only once two points this near contradict it.
    # A gradient has exploded if it overstates the changes to its neighbours by this factor. Sharp
    # but smooth features seldom reach it.
    exploded: float = 30.0


@dataclass(frozen=True)
class Search:
    """The search for a criterion's best point."""

    candidates: int = 256  # This many come from the region. qEI scores twice as many raw samples.
    best_points: int = 4  # Further candidates lie near this many of the best evaluations.
    shortlist: int = 8  # The criterion may be costly, so it scores only this many of each kind.
    evaluations: int = 25  # A climb ends after this many evaluations of the criterion.
    tolerance: float = 1e-2  # It also ends once a step gains less in the log criterion.
    boundary_paths: int = 16  # Few paths will do to weight DerivEI's coin, since they are unbiased.
    line_points: int = 24  # A noisy answer is sought at this many points of a line.
    tied: float = 1e-5  # A minimum is found once three near values tie to this share of the range.
    nugget_stds: float = 30.0  # The incumbent then falls by more than the nugget can explain.


@dataclass(frozen=True)
class Probes:
    """The checks for noise, and for wrong gradients."""

    most: int = 6  # A run spends at most this many evaluations on them.
    repeats: int = 3  # A point is repeated at most this often.
    standing: int = 5  # A lowest value, or a zero partial, is checked once it has stood this long.
    wide_batch: int = 16  # A batch this wide checks for noise before anything suggests it.
    overdue: int = 20  # After this many evaluations, any notable noise in the model is checked.
    notable_noise: float = 1e-4  # Noise is notable if it has this share of the values' variance.
    suspicious_gain: float = 2.0  # Earlier, noise must raise the log likelihood by this much.
    negligible: float = 1e-7  # A smaller share of the values' spread does not count as noise.
    rounding: float = 1e-6  # Exact replicates may differ by this share, as in single precision.
    steepest: float = 300.0  # No exact function has a steeper slope, in its typical ranges.
    recent_points: int = 128  # Gradients are checked at this many points, which bounds the cost.
    tolerated_factor: float = 1.8  # Partials that are out by a smaller factor draw no warning.
    misfit: float = 0.3  # Changes in value may miss what the slopes predict by this share.
    precision: float = 0.02  # A finite difference is trusted to this share.
    suspect_level: float = 1e-4  # At this significance level, a wrong partial is worth a probe.
    certain_level: float = 1e-6  # At this one, it is worth a warning without a probe.


@dataclass(frozen=True)
class Local:
    """The local GP. Its distances are in units of its points' median distance from the centre."""

    lengthscales: tuple[float, ...] = 1.0, 4.0  # The kernel has an RBF for each.
    spread: float = 3.0  # The log size of each of its terms has this prior standard deviation.
    # The prior log sizes of constant and of relative noise, in an exact run and in a noisy one.
    noise: tuple[tuple[float, float], ...] = (-14.0, -14.0), (-8.0, -6.0)
    largest_noise: tuple[float, float] = 0.1, 0.5  # Relative noise in values and gradients is less.
    doubt: float = 0.1  # The metric's curvature may be out by this share, however well it fits.
    # It holds this many points, since twice as many cost a seventh more evaluations. For each input
    # that has no partial it holds up to this many more, or this many in a fit.
    points: tuple[int, int, int] = 4, 8, 2
    # With noise it adds points up to this many times as high. Those at the square of it are wild.
    height: float = 100.0


@dataclass(frozen=True)
class Descent:
    """A descent's steps, and its trust region."""

    first_radius: tuple[float, float] = 0.15, 0.08  # With partials, and on values alone.
    good_share: float = 0.25  # A step is good if it gains this share of what it promised.
    growth: float = 3.0  # After a good step, the radius is this many times that step's length.
    shrinkage: float = 0.7  # After a broken promise, it falls by about this factor.
    pace: float = 3.0  # With less than a gradient, a step counts this many times its share of one.
    bend: float = 2.0  # A curvature that no gradient has shown changes by at most this factor.
    recent_steps: int = 4  # This many show a descent's progress, and its present curvature.
    # A step counts on this many standard deviations of luck, and on more if values are noisy.
    optimism: tuple[float, float] = 0.4, 1.0
    least_gain: float = 1e-10  # The default `ftol`, as a share of what the later steps gained.
    straying: float = 0.3  # A step may leave the constraints by this share of its length.
    restoring: float = 0.9  # A step that cuts the distance to them to this share is a success.


@dataclass(frozen=True)
class Schedule:
    """Who gets the next evaluation."""

    least_design: int = 3  # The design has this many points with exact gradients, or with a start.
    # A run may have other basins if far slopes are under this share of near ones. In a bowl they
    # are steeper.
    flattening: float = 0.7
    well_above: float = 0.1  # Points under this share of the tries' height may be in a valley.
    # A round then has this many fruitless tries over d, as with many inputs few beat a descent.
    tries: float = 24.0
    excuse: float = 0.5  # It has this many more for each fruitless step of the descent.
    foresight: float = 100.0  # A try is worth this many times its EI, since a descent will follow.


SHARED, REGION, MODEL, FAILURES, OUTLIERS = Shared(), Sampling(), Model(), Failures(), Outliers()
SEARCH, PROBES, LOCAL, DESCENT, SCHEDULE = Search(), Probes(), Local(), Descent(), Schedule()
