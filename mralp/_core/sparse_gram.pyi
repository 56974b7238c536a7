from mralp._core.arrays import Floats, Integers, Members

def add_groups(
    members: Members,
    factor: Floats,
    starts: Integers,
    columns: Integers,
    values: Floats,
    dense: Floats,
    gram: Floats,
    whitened: Floats,
) -> None: ...
