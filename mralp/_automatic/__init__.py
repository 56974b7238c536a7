"""From the arguments of `GaussianProcessCV` to its fitted models. `_select` has the rules."""
