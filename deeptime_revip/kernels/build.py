"""Compiles the kernels: ``python -m deeptime_revip.kernels.build``.

There is one library for each width of vector. The build hook runs this file before anything is installed, so it
imports only the standard library.
"""

import argparse
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
#: From the narrowest to the widest, with the flags for each. Only x86-64 has more than the first.
WIDTHS = {"baseline": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx2", "-mfma"]}

# We rely on infinities and on the order of sums, which some compilers give up by default. Without errno, a square root
# is one instruction and needs no library.
_ARITHMETIC = ["-O3", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast"]
_FLAGS = ["-std=gnu11", "-Wall", "-Wextra", "-g0", "-shared", "-fPIC", "-fvisibility=hidden", *_ARITHMETIC]
_SUFFIXES = {"windows": ".dll", "macos": ".dylib"}


def this_system() -> str:
    """As Zig names it."""
    return {"win32": "windows", "darwin": "macos"}.get(sys.platform, "linux")


def this_machine() -> str:
    """The processor that this Python is built for, as Zig names it."""
    # On Windows, platform.machine() names the real processor even under emulation.
    name = sysconfig.get_platform().rpartition("-")[2] if this_system() == "windows" else platform.machine()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(name.lower(), name)


def library_name(width: str, system: str | None = None) -> str:
    """The first dot keeps Python from taking it for a module."""
    return f"libkernels.{width}{_SUFFIXES.get(system or this_system(), '.so')}"


def _sources(pattern: str) -> list[Path]:
    """Without hidden files, such as those that macOS leaves in archives and on shared drives."""
    return sorted((path for path in FOLDER.glob(pattern) if not path.name.startswith(".")), key=lambda path: path.name)


def source_checksum() -> int:
    """A library holds that of its sources. Unlike their dates, it survives copies, checkouts and installs."""
    return zlib.crc32(b"".join(path.read_bytes() for path in _sources("*.[ch]")))


def own_compiler() -> list[str] | None:
    """The command of the machine's compiler, if it has one that builds a kernel for every width."""
    # Microsoft's compiler has no vector types, and MinGW's GCC misaligns wide vectors on the stack.
    if this_system() == "windows":
        return None
    named = shlex.split(os.environ.get("CC", ""))
    # A cluster's unlike nodes share one install, so a -march=native in $CC must not hold.
    portable = ["-march=x86-64"] if this_machine() == "x86_64" else []
    for compiler in filter(None, (named, ["cc"], ["gcc"], ["clang"])):
        command = compiler + portable
        with tempfile.TemporaryDirectory() as folder:
            try:
                _compile_all(command, [FOLDER / "library.c"], Path(folder), this_machine(), this_system(), [])
            except RuntimeError:
                continue
        return command
    return None


def zig(target: str | None = None) -> list[str]:
    """The command of the compiler in the package ``ziglang``. A target is such as ``aarch64-linux-gnu.2.17``."""
    if importlib.util.find_spec("ziglang") is None:
        raise RuntimeError("There is no C compiler that can build the kernels. Get one with: pip install ziglang")
    # Unless it is told otherwise, Zig uses every instruction of the processor that it runs on.
    return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", *(["-target", target] if target else [])]


def build(folder: Path = FOLDER, target: str | None = None, flags: Sequence[str] = ()) -> list[Path]:
    """Put the libraries for this machine, or for a target of Zig's, into a folder. Returns their paths."""
    if target is None:
        compiler = own_compiler() or zig()
        machine, system = this_machine(), this_system()
    else:
        compiler = zig(target)
        machine, system = target.partition(".")[0].split("-")[:2]

    # A running process may have an old library mapped, so that is replaced and not overwritten.
    with tempfile.TemporaryDirectory(dir=folder) as fresh:
        libraries = _compile_all(compiler, _sources("*.c"), Path(fresh), machine, system, flags)
        return [library.replace(folder / library.name) for library in libraries]


def _compile_all(
    compiler: list[str], sources: list[Path], folder: Path, machine: str, system: str, flags: Sequence[str]
) -> list[Path]:
    common = [*compiler, *_FLAGS, f"-DSOURCE_CHECKSUM={source_checksum()}", *flags, *map(str, sources)]

    def compile_one(width: str) -> Path:
        library = folder / library_name(width, system)
        command = [*common, *WIDTHS[width], "-o", str(library)]
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
        except OSError as error:
            raise RuntimeError(f"{shlex.join(command)}\n{error}") from error
        if done.returncode or not library.exists():
            raise RuntimeError(f"{shlex.join(command)}\n{done.stdout}")
        return library

    with ThreadPoolExecutor() as pool:
        return list(pool.map(compile_one, WIDTHS if machine == "x86_64" else ["baseline"]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m deeptime_revip.kernels.build", description="Compiles the kernels.")
    parser.add_argument("--target", help="another platform, as Zig names it")
    parser.add_argument("flags", nargs="*", help="for the compiler, after --")
    arguments = parser.parse_args()
    try:
        print(*build(target=arguments.target, flags=arguments.flags), sep="\n")
    except RuntimeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
