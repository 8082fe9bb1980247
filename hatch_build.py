"""The build hook, which compiles the kernels for a wheel. ``.ci/wheels`` sets its variable for other platforms."""

import importlib.util
import os
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

KERNELS = Path(__file__).parent / "deeptime_revip" / "kernels"

#: For each wheel's platform tag, Zig's name for the oldest system that the tag promises.
PLATFORMS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}
#: Names one of them. Without it, the wheel is for this machine.
VARIABLE = "REVIP_PLATFORM"

# By its path, since the package is not installed yet.
_spec = importlib.util.spec_from_file_location("build_kernels", KERNELS / "build.py")
assert _spec is not None and _spec.loader is not None
kernels = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(kernels)


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """A compiler from PyPI, where the machine's own will not do."""
        return ["ziglang>=0.13"] if os.environ.get(VARIABLE) or kernels.own_compiler() is None else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        tag = os.environ.get(VARIABLE)
        if tag and tag not in PLATFORMS:
            raise ValueError(f"{VARIABLE} must be one of {', '.join(PLATFORMS)}, not {tag!r}.")

        # Commands that run in the checkout import the package's own folder, so this machine's libraries go there.
        folder = KERNELS
        if tag or (version != "editable" and not os.access(KERNELS, os.W_OK)):
            self._elsewhere = tempfile.TemporaryDirectory()  # it must last until the wheel is written
            folder = Path(self._elsewhere.name)
        libraries = kernels.build(folder, PLATFORMS[tag] if tag else None)

        # Nothing has checked that the machine's own compiler keeps the promises of manylinux or musllinux.
        tag = tag or next(each for each in platform_tags() if not each.startswith(("manylinux", "musllinux")))
        # The libraries use nothing of Python's, so one wheel serves all its versions.
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-{tag}"
        if version != "editable":
            for library in libraries:
                build_data["force_include"][str(library)] = f"deeptime_revip/kernels/{library.name}"
