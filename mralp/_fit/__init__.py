"""Parameters, the likelihood, the search for its maximum, and what a fit answers."""
