"""Builds the Cython core, with OpenMP where the compiler has it."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# MRALP_SANITIZE=1 builds with bounds checks and AddressSanitizer; see tests/builds.sh.
SANITIZE = os.environ.get("MRALP_SANITIZE") == "1"
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildCore(build_ext):
    """Adds the OpenMP flags that work here. MRALP_OPENMP=0 builds without them."""

    def build_extensions(self) -> None:
        unix = self.compiler.compiler_type != "msvc"
        compile_flags, link_flags = (["-fopenmp"], ["-fopenmp"]) if unix else (["/openmp"], [])
        if os.environ.get("MRALP_OPENMP") == "0" or not self.accepts(compile_flags, link_flags):
            self.warn("building without OpenMP: the passes over the tree will use one thread")
            compile_flags, link_flags = [], []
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
setup(ext_modules=extensions, cmdclass={"build_ext": BuildCore})
