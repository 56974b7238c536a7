"""The asv suite, and what it shares with the reports one folder up."""
