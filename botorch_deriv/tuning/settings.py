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

    bound_stds: float = 2.0  # The half-width of a confidence interval.
    surprising_stds: float = 4.0  # Chance does not explain a value this far from its prediction.
    small_risk: float = 0.02  # An answer may be wrong, or fail, with this probability.
    confidence: float = 0.95  # A noisy answer is feasible with this probability.
    fewest_values: int = 8  # No test for noise, outliers or wrong slopes rests on fewer.
    first_values: int = 12  # These show an output's typical size. Later ones crowd the minimum.
    recent_points: int = 256  # The classifier of failures holds so many, which bounds its cost.
    near: float = 1e-3  # Closer points are one minimum, or one pending point.
    same_point: float = 1e-4  # Closer points differ only by a user's rounding.


@dataclass(frozen=True)
class Sampling:
    """Finding points in a region, and spreading them over it."""

    trials: int = 4096  # So many Sobol points measure the region's share of the box.
    large_share: float = 0.05  # A region this large is sampled by rejection.
    points: int = 64  # So many show a margin's scale, and are projected to find a small region.
    shortlist: int = 32  # So many seeds are enough, and so many integers are tried in a repair.
    steps: int = 16  # A repair takes at most so many Newton steps, or strides of an integer.
    patience: int = 8  # A repair of integers ends after so many changes with no progress.
    walkers: int = 256  # The differences among so many span the region.
    moves: int = 120  # Each walker makes so many before the first sample. So may a repair.
    curved_moves: int = 8  # On a nonlinear equality each is costly, so there are only so many.
    thinning: int = 20  # Between samples there are fewer, by this factor.
    shortest_move: float = 0.03  # Moves are log-uniform shares of a difference, down to this.
    jitter: float = 0.1  # This share of the walkers' spread lets a move leave their span.
    jumping: float = 0.25  # This share of the moves are long ones, which reach other islands.
    discontinuity: float = 0.1  # A margin has jumped if a nudge changes it by this share.


@dataclass(frozen=True)
class Model:
    """The global model. Gains are in nats."""

    pooling: float = 0.35  # Log lengthscales spread this much, lest few points dismiss an input.
    knee_spread: float = 2.0  # The prior standard deviation of a logarithm's log knee.
    ripple_heights: Positive = replace(VALUE_NOISE, median=0.01)  # The noise about a trend.
    ripple_slopes: Positive = replace(GRADIENT_LEVEL, median=30.0)  # Ripples swamp the slopes.
    growth: float = 0.3  # Fits start from their priors whenever the data have grown by this share.
    contending: float = 8.0  # A family this near to the best may overtake it before then.
    warm_steps: int = 3  # In between, a fit takes so many steps from the earlier one,
    worthwhile_gain: float = 15.0  # and only if they promise this much.
    many_inputs: int = 16  # With more, a run hardly informs single lengthscales,
    wide_steps: int = 10  # so a fit takes only so many steps.
    thinned_rows: int = 320  # A thinned model holds about so many values and partials,
    thinned_points: tuple[int, int] = 14, 256  # at so many points. The `growth` share are newest.
    margin_points: int = 32  # A margin's fit holds so many values, and as many partials.
    margin_multiple: int = 3  # Its posterior holds this multiple of them.
    margin_pooling: float = 1.0  # It is looser, since most margins depend on only a few inputs.
    margin_knee: float = 10.0  # A margin is expected to need little warping.
    # A margin's noise where the objective has none. A fit starts high, to find any that there is.
    unexpected_noise: Positive = replace(VALUE_NOISE, median=1e-10, spread=5.0, headroom=1e6)
    clear_gain: float = 0.5  # A margin of a noisy run must gain this much to count as exact.
    plausible_score: float = -1.0  # A pending point with a higher score counts as feasible.


@dataclass(frozen=True)
class Failures:
    """The classifier of where evaluations fail."""

    rates: tuple[float, ...] = 0.02, 0.15, 0.4  # It averages over these rates of chance failures,
    lengths: tuple[float, ...] = 0.25, 0.75  # and over these lengthscales times √d.
    latent_mean: float = -0.5  # A priori, evaluations fail in a third of the box.
    tolerated_risk: float = 1 / 3  # A point with a higher risk is not worth an evaluation.


@dataclass(frozen=True)
class Outliers:
    """Penalties, blow-ups and spikes."""

    gap: float = 5.0  # A wide gap multiplies the excess over the lowest value by at least this.
    rarity: float = 4.0  # Before any data, one value in 1 + this is expected to be an outlier.
    log_range: float = 20.0  # The range of an outlier's log size, summed over both signs.
    near: float = 0.02  # A low value is doubted only once two points this near contradict it.


@dataclass(frozen=True)
class Search:
    """The search for a criterion's best point."""

    candidates: int = 256  # So many are drawn from the region, and twice as many raw samples.
    best_points: int = 4  # Half as many again lie near so many of the best evaluations.
    shortlist: int = 8  # The criterion itself scores so many of each kind.
    evaluations: int = 25  # A climb ends after so many,
    tolerance: float = 1e-2  # or once it gains less than this in the log criterion.
    boundary_paths: int = 16  # So few will do to weight DerivEI's coin, since they are unbiased.
    line_points: int = 24  # A noisy answer is sought at so many points of a line.
    tied: float = 1e-5  # A minimum is found once three near values tie to this share of the range.
    nugget_stds: float = 30.0  # The incumbent then falls by more than the nugget can explain.


@dataclass(frozen=True)
class Probes:
    """The checks for noise, and for wrong gradients."""

    most: int = 6  # A run spends at most so many evaluations on them.
    repeats: int = 3  # A point is repeated at most so often.
    standing: int = 5  # A lowest value, or a zero partial, is checked once it has stood so long.
    wide_batch: int = 16  # A batch this wide checks for noise unasked.
    overdue: int = 20  # After so many evaluations, noise is checked unless the model's is under
    notable_noise: float = 1e-4  # this share of the values' variance.
    suspicious_gain: float = 2.0  # Before that, noise must raise the log likelihood by this much.
    negligible: float = 1e-7  # A smaller share of the values' spread is no noise.
    rounding: float = 1e-6  # Exact replicates may differ by this share, as in single precision.
    steepest: float = 300.0  # No exact function is steeper, in typical ranges.
    recent_points: int = 128  # Gradients are checked at so many.
    tolerated_factor: float = 1.8  # Partials that are out by less draw no warning.
    misfit: float = 0.3  # Changes in value may miss their prediction by this share.
    precision: float = 0.02  # A finite difference is trusted to this share.
    suspect_level: float = 1e-4  # At this significance level, a wrong partial is worth a probe.
    certain_level: float = 1e-6  # At this one, it is worth a warning without a probe.


@dataclass(frozen=True)
class Descent:
    """The local model, and its trust region."""

    points: int = 4  # With more, the GP extrapolates too boldly on all but polynomials.
    lengthscales: tuple[float, ...] = 0.25, 0.5, 1, 2, 4, 8, 16  # In its points' largest distance.
    memory: int = 60  # BFGS learns from so many steps.
    iterations: int = 60  # The search for the local model's minimum takes at most so many.
    recent_steps: int = 4  # These show a descent's progress, and its present curvature.
    nearly_quadratic: float = 0.05  # A point outside that surprises less lends its curvature.
    jump: float = 10.0  # A step that surprises more has met a jump, and says nothing of that.
    first_radius: float = 0.15  # A descent's first step is at most this long in each input.
    good_share: float = 0.25  # After a step that gains this share of its promise,
    growth: float = 3.0  # the radius is this many times its length.
    shrinkage: float = 0.7  # After any other, the radius falls by this factor.
    shortest_step: float = 1e-8  # A descent has converged after two steps this short,
    least_gain: float = 1e-10  # or two that gain this share of what its later steps did.
    setbacks: int = 6  # It is given up after so many steps in a row with no gain.
    penalty: float = 1.5  # Times the multipliers. Above 1, the merit's minimum is feasible.
    straying: float = 0.3  # A step may leave the constraints by this share of its length.
    restoring: float = 0.9  # One that cuts the distance to them to this share is a success.
    caution: float = 0.1  # A step keeps inside a margin by this share of its bending.


@dataclass(frozen=True)
class Schedule:
    """Who gets the next evaluation."""

    gradient_design: int = 3  # With exact gradients, so many points come before any model.
    largest_design: int = 12  # Without, d + 2 do, up to this.
    tries: int = 18  # The global model gets this over d, since it seldom beats a wide descent.
    optimism: float = 3.0  # A descent may yet gain this many times what its last steps did.
    well_above: float = 0.1  # A point this share of the range up can suggest another basin.


SHARED, REGION, MODEL, FAILURES, OUTLIERS = Shared(), Sampling(), Model(), Failures(), Outliers()
SEARCH, PROBES, DESCENT, SCHEDULE = Search(), Probes(), Descent(), Schedule()
