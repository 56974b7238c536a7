"""Co-kriging: several responses, fitted as one stacked sample. Start with state.py."""
