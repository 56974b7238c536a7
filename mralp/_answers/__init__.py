"""What a fitted estimator answers, from one model or from several. Start with base.py."""
