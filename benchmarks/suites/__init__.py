"""One module a suite.

Each has `cases(settings)`, which lists what to measure, and `report(tables, folder)`, which yields
titled tables and may draw into the folder. One that can run in float32 sets `ANY_DTYPE`.
"""

NAMES = (
    "cutest",
    "fits",
    "applied",
    "constrained",
    "relaxation",
    "steps",
    "optuna_trials",
    "osborne",
    "wu",
    "answers",
    "ablations",
    "tuning",
    "mixed",
    "further",
    "quadratic",
    "gpgo",
    "suggest",
    "drop_ins",
    "knowledge_gradient",
    "fit",
    "default_fits",
    "launches",
    "restarts",
    "batches",
    "equal_accuracy",
    "scale",
    "large_data",
    "ensembles",
    "accuracy",
    "conditioning",
    "qei_methods",
    "borehole",
    "branin",
    "deriv_ei",
    "deriv_ei_runs",
    "knowledge_gradient_search",
)
