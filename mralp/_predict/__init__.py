"""What a fit says about targets."""
