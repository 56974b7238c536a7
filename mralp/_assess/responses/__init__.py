"""How good a fit of several responses is: its summary, its warnings and its validation."""
