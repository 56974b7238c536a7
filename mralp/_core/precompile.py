"""Compiles Numba's callbacks when the package is built, so that no first call waits for them.

    python precompile.py FOLDER

It leaves there an object file for each callback and instruction set, and the header through which
prebuilt.c lists them. setup.py links them all. Nothing is run, so any processor can build them.
"""

import ctypes
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

_C_TYPES = {
    ctypes.c_ssize_t: "Py_ssize_t",
    ctypes.c_double: "double",
    ctypes.POINTER(ctypes.c_double): "double *",
}


def _make_core_importable() -> None:
    """Without the rest of the package, which is not built yet, or an earlier build's code."""
    package = ModuleType("mralp")
    package.__path__ = [str(Path(__file__).resolve().parents[1])]
    sys.modules["mralp"] = package
    sys.modules["mralp._core.prebuilt"] = ModuleType("prebuilt")


def _callbacks() -> list[Any]:
    from mralp._core import batches, distances, lanes, profiles, tiles

    return [
        *batches.callbacks(),
        *distances.callbacks(),
        *lanes.callbacks(),
        *lanes.table_callbacks(),
        *profiles.closed(),
        *profiles.spherical(),
        *profiles.tabulated(),
        *tiles.callbacks(),
    ]


def _object_code(callback: Any, processor: str) -> bytes:
    """It exports the function under its qualified name, and needs nothing of Numba's runtime."""
    from llvmlite import binding

    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(processor, opt=3, reloc="pic", codemodel="small")
    module = binding.parse_assembly(callback.inspect_llvm())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    for symbol in [*module.functions, *module.global_variables]:
        if not symbol.is_declaration:
            symbol.linkage = "internal"
    # Numba's own wrapper reports errors through that runtime. These loops raise none.
    module.get_function(callback.native_name).linkage = "available_externally"
    function = module.get_function(callback.native_name.removeprefix("cfunc."))
    if len(list(function.arguments)) != 2 + len(callback.ctypes.argtypes):
        raise RuntimeError("This Numba has another calling convention than _wrapper assumes.")
    function.name = callback.__qualname__
    function.linkage = "external"
    return bytes(machine.emit_object(module))


def _wrapper(callback: Any) -> str:
    """A function of Numba's takes a place for its result and one for an error first."""
    name = callback.__qualname__
    kinds = [_C_TYPES[kind] for kind in callback.ctypes.argtypes]
    declared = ", ".join(f"{kind} a{number}" for number, kind in enumerate(kinds))
    passed = ", ".join(f"a{number}" for number in range(len(kinds)))
    return (
        f"int {name}(void **, void **, {declared});\n"
        f"static void call_{name}({declared}) {{\n"
        f"    void *result, *error;\n"
        f"    {name}(&result, &error, {passed});\n"
        f"}}\n"
    )


def _compile_for(processor: str, folder: Path) -> None:
    wrappers = []
    for callback in _callbacks():
        (folder / f"{callback.__qualname__}.o").write_bytes(_object_code(callback, processor))
        wrappers.append(_wrapper(callback))
    (folder / f"{processor}.h").write_text("".join(wrappers))


def _compile_for_all(folder: Path) -> None:
    """Numba takes its processor when it is imported, so each has a process."""
    from mralp._core.processors import PROCESSORS

    def run(lanes: int) -> None:
        name = processors[lanes].name
        with tempfile.TemporaryDirectory() as cache:
            settings = {
                "NUMBA_CPU_NAME": name,
                "NUMBA_CPU_FEATURES": "",
                "NUMBA_CACHE_DIR": cache,
                "MRALP_VECTOR_LANES": str(lanes),
            }
            command = [sys.executable, "-B", "-P", __file__, str(folder), name]
            subprocess.run(command, env=os.environ | settings, check=True)

    processors = PROCESSORS.get(platform.machine().lower(), {})
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, processors))
    includes = "".join(f'#include "{each.name}.h"\n' for each in processors.values())
    entries = " ".join(f"ENTRY({path.stem})" for path in sorted(folder.glob("*.o")))
    (folder / "callbacks.h").write_text(f"{includes}#define CALLBACKS {entries}\n")


if __name__ == "__main__":
    _make_core_importable()
    if len(sys.argv) == 2:
        _compile_for_all(Path(sys.argv[1]))
    else:
        _compile_for(sys.argv[2], Path(sys.argv[1]))
