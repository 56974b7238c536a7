"""What a model is made of. Start with model.py."""
