"""How a value arises from trend + field. Start with base.py.

`mralp --help` reads this list, so the families themselves are imported only when they are wanted.
"""

# The module and the class of each.
FAMILIES = {
    "gaussian": "gaussian.Gaussian",
    "student_t": "student_t.StudentT",
    "binomial": "binomial.Binomial",
    "poisson": "poisson.Poisson",
    "negative_binomial": "negative_binomial.NegativeBinomial",
    "gamma": "gamma.Gamma",
    "tweedie": "tweedie.Tweedie",
    "beta": "beta.Beta",
    "lognormal": "lognormal.Lognormal",
    "delta_gamma": "hurdles.DeltaGamma",
    "delta_lognormal": "hurdles.DeltaLognormal",
}
DEFAULT_FAMILY = "gaussian"
# What the automatic choice can be asked to choose among, the simplest first.
RELATIVES = {
    "counts": ("poisson", "negative_binomial"),
    "amounts": ("tweedie", "delta_gamma", "delta_lognormal"),
}
