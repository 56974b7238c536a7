"""Builds the Cython core, with OpenMP where the compiler has it, and Numba's callbacks."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# MRALP_SANITIZE=1 builds with bounds checks and AddressSanitizer; see tests/builds.sh.
SANITIZE = os.environ.get("MRALP_SANITIZE") == "1"
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
# Where conda, Homebrew and MacPorts put libomp.
LIBOMP_PREFIXES = (
    os.environ.get("CONDA_PREFIX", ""),
    "/opt/homebrew/opt/libomp",
    "/usr/local/opt/libomp",
    "/opt/local",
)
# The package works without it, at the cost of a wait in the first call.
PREBUILT = Extension("mralp._core.prebuilt", ["mralp/_core/prebuilt.c"], optional=True)


def openmp_flags(unix: bool) -> Iterator[tuple[list[str], list[str]]]:
    """The flags to try in turn, for compiling and for linking."""
    if not unix:
        yield ["/openmp"], []
        return
    yield ["-fopenmp"], ["-fopenmp"]
    # Apple's clang takes the flag only for its preprocessor, and brings no runtime.
    yield ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
    for prefix in filter(os.path.isdir, LIBOMP_PREFIXES):
        for folder in ("", "/libomp"):
            include = f"{prefix}/include{folder}"
            lib = f"{prefix}/lib{folder}"
            link_flags = [f"-L{lib}", f"-Wl,-rpath,{lib}", "-lomp"]
            yield ["-Xpreprocessor", "-fopenmp", f"-I{include}"], link_flags


class BuildCore(build_ext):
    """Adds the OpenMP flags that work here. MRALP_OPENMP=0 builds without them."""

    def build_extensions(self) -> None:
        unix = self.compiler.compiler_type != "msvc"
        candidates = [] if os.environ.get("MRALP_OPENMP") == "0" else openmp_flags(unix)
        compile_flags, link_flags = next((f for f in candidates if self.accepts(*f)), ([], []))
        if not compile_flags:
            self.warn("building without OpenMP: the passes over the tree will use one thread")
        if SANITIZE:
            compile_flags += ["-O1", "-g", "-fsanitize=address", "-fno-omit-frame-pointer"]
            link_flags += ["-fsanitize=address"]
        elif unix:
            compile_flags += ["-O3", "-g0"]
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        if extension is PREBUILT:
            folder = Path(self.build_temp, "callbacks")
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            command = [sys.executable, "-B", "-P", "mralp/_core/precompile.py", str(folder)]
            if subprocess.run(command).returncode:
                raise CompileError("Numba's loops will be compiled when they are first used")
            extension.include_dirs.append(str(folder))
            extension.extra_objects = sorted(map(str, folder.glob("*.o")))
            extension.depends = extension.extra_objects
        super().build_extension(extension)

    def accepts(self, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except (CompileError, LinkError):
                return False
        return True


extensions = cythonize(
    [
        Extension(f"mralp._core.{source.stem}", [source.as_posix()])
        for source in sorted(Path("mralp/_core").glob("*.pyx"))
    ],
    build_dir="build/cython",
    compiler_directives={
        "language_level": 3,
        "boundscheck": SANITIZE,
        "wraparound": False,
        "cdivision": True,
        "initializedcheck": False,
    },
)
setup(ext_modules=[PREBUILT, *extensions], cmdclass={"build_ext": BuildCore})
