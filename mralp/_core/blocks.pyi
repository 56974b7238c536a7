from mralp._core.state import Floats

def fill_blocks(
    callback: int, kernel: Floats, a: Floats, b: Floats, out: Floats, threads: int
) -> None: ...
