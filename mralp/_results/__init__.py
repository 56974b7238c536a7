"""What a fitted model answers and reports."""
