"""What is predicted. Start with base.py."""
