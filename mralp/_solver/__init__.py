"""The passes over a plan, on one machine or on Dask. Start with protocol.py."""
