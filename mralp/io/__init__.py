"""Files: tables and rasters in, predictions out, and saved models."""
