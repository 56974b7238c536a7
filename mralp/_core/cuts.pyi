from mralp._core.arrays import Floats, Integers

def cut_cells(
    points: Floats,
    order: Integers,
    first: Integers,
    last: Integers,
    axis: Integers,
    value: Floats,
    share: Floats,
    to_data: bool,
    threads: int,
) -> Integers: ...
def extents(
    points: Floats, first: Integers, last: Integers, threads: int
) -> tuple[Floats, Floats]: ...
def locate(
    points: Floats, axis: Integers, value: Floats, below: Integers, threads: int
) -> Integers: ...
