from importlib.util import find_spec

# `make test-samplers` names the files, and then they cannot be passed over.
collect_ignore = [
    name
    for name, package in {"test_jax.py": "numpyro", "test_pymc.py": "pymc"}.items()
    if find_spec(package) is None
]
