"""The report of a fit, as one HTML file; and its summary, as a notebook shows it."""
