"""From checked inputs to the parameters that maximise the likelihood."""
