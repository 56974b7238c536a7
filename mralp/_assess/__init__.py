"""How good a fit is: validation, scores, standard errors and warnings."""
