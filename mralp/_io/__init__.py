"""Files in and out: tables, rasters, pictures and stored models."""
