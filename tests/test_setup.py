"""The flags that the build chooses, for compilers that are not on this machine."""

import runpy
import sys
from types import SimpleNamespace

import setuptools
from setuptools.command.build_ext import build_ext

from tests.support import ROOT


def flags_for(accepts, monkeypatch):
    monkeypatch.setitem(sys.modules, "Cython.Build", SimpleNamespace(cythonize=lambda *_, **__: []))
    monkeypatch.setattr(setuptools, "setup", lambda **_: None)
    monkeypatch.setattr(build_ext, "build_extensions", lambda _: None)
    monkeypatch.delenv("MRALP_OPENMP", raising=False)
    build = runpy.run_path(ROOT / "setup.py")["BuildCore"](setuptools.Distribution())
    build.compiler, build.accepts = SimpleNamespace(compiler_type="unix"), accepts
    build.extensions = [extension := setuptools.Extension("probe", [])]
    build.build_extensions()
    return extension.extra_compile_args, extension.extra_link_args


def test_apples_clang_with_libomp_in_a_prefix(monkeypatch, tmp_path):
    def apples_clang(compiling, linking):
        finds_libomp = f"-I{tmp_path}/include" in compiling and f"-L{tmp_path}/lib" in linking
        return compiling[0] == "-Xpreprocessor" and "-fopenmp" not in linking and finds_libomp

    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path))
    compiling, linking = flags_for(apples_clang, monkeypatch)
    assert compiling[:2] == ["-Xpreprocessor", "-fopenmp"]
    assert {"-lomp", f"-Wl,-rpath,{tmp_path}/lib"} <= set(linking)


def test_gcc_and_a_compiler_without_openmp(monkeypatch):
    assert "-fopenmp" in flags_for(lambda *_: True, monkeypatch)[1]
    assert "-fopenmp" not in flags_for(lambda *_: False, monkeypatch)[0]
