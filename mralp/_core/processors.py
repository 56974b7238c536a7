"""The instruction sets that the callbacks are compiled for when the package is built."""

from typing import NamedTuple


class Processor(NamedTuple):
    name: str  # in LLVM
    features: frozenset[str] = frozenset()  # which a host must have to run its code


_V2 = frozenset(("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"))
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
_X86 = {2: Processor("x86-64"), 4: Processor("x86-64-v3", _V3), 8: Processor("x86-64-v4", _V4)}
_ARM = {2: Processor("generic")}
# By the machine's name, and then by the doubles in a register.
PROCESSORS = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}
