"""Tables, rasters, pictures, the summary and stored models."""
