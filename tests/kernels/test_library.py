"""Which library is loaded, and what happens if there is none."""

import platform
import re
import shutil
from pathlib import Path

import pytest

from deeptime_revip.kernels import biases, build, library


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the sources and libraries, in place of the real ones."""
    monkeypatch.delenv(library.VARIABLE, raising=False)
    monkeypatch.setattr(build, "FOLDER", Path(shutil.copytree(build.FOLDER, tmp_path / "package" / "kernels")))
    for cached in (library.library, library._load):
        cached.cache_clear()
    yield build.FOLDER
    for cached in (library.library, library._load):
        cached.cache_clear()


@pytest.mark.skipif(platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists(), reason="needs Linux on x86")
def test_the_default_is_the_widest_that_the_processor_has(folder):
    flags = set(re.search(r"^flags.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[0].split())
    expected = "avx512" if "avx512f" in flags else "avx2" if {"avx2", "fma"} <= flags else "baseline"
    assert library.library().width == expected


def test_a_width_beyond_the_machines_means_its_widest(folder, monkeypatch):
    monkeypatch.setattr(library, "available_widths", lambda: ["baseline"])
    monkeypatch.setenv(library.VARIABLE, "AVX512")
    assert library.library().width == "baseline"


def test_an_unknown_width_is_refused(folder, monkeypatch):
    monkeypatch.setenv(library.VARIABLE, "wide")
    with pytest.raises(ValueError, match="REVIP_VECTORS must be one of baseline, avx2, avx512"):
        library.library()


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda folder: (folder / build.library_name("baseline")).unlink(), "is missing"),
        (lambda folder: (folder / build.library_name("baseline")).write_bytes(b"text"), "cannot be loaded"),
        (lambda folder: (folder / "vectors.h").write_text("/* changed */"), "older than its source"),
    ],
)
def test_an_unusable_library_names_the_command_that_builds_it(folder, harm, cause):
    harm(folder)
    with pytest.raises(ImportError, match=f"{cause}.* -m deeptime_revip.kernels.build"):
        library.library()


@pytest.mark.parametrize("compiler", ["", "false", "true", "no-such-compiler"])
def test_a_machine_without_a_working_compiler_is_told_where_to_get_one(folder, monkeypatch, compiler):
    monkeypatch.setenv("CC", shutil.which(compiler) or compiler)
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    assert build.own_compiler() is None
    with pytest.raises(RuntimeError, match="pip install ziglang"):
        build.build(folder)


def test_hidden_files_are_no_sources(folder):
    (folder / "._gram.c").write_bytes(b"\0")
    assert library.library().width in build.WIDTHS


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("gcc"), reason="needs GCC on x86")
def test_the_flags_in_cc_change_neither_the_arithmetic_nor_the_baseline(folder, monkeypatch):
    monkeypatch.delenv("LD_PRELOAD", raising=False)
    monkeypatch.setenv("CC", "gcc -ffast-math -march=haswell")
    monkeypatch.setattr(build, "WIDTHS", {"baseline": []})
    (folder / "library.c").write_text('#include "vectors.h"\n_Static_assert(LANES == 2, "");')
    assert build.own_compiler()[:2] == ["gcc", "-ffast-math"]


def test_python_and_c_agree_on_the_sizes():
    header = (build.FOLDER / "biases.h").read_text()
    assert f"#define BATCH {biases.BATCH}\n" in header
    assert f"#define LINE {biases.LINE}\n" in header
