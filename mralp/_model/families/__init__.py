"""How a value arises from trend + field. Start with base.py.

`mralp --help` reads this list, so the families themselves are imported only when they are wanted.
"""

# Each name is also that of the module that has the class.
FAMILIES = {
    "gaussian": "Gaussian",
    "student_t": "StudentT",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "negative_binomial": "NegativeBinomial",
    "gamma": "Gamma",
    "tweedie": "Tweedie",
    "beta": "Beta",
}
DEFAULT_FAMILY = "gaussian"
