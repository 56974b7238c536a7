"""What users pass in, checked and turned into plain arrays."""
