"""The compiled core: arrays in, arrays and a status out. Nothing here is public."""
