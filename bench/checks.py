"""A run that did not do what it claims yields an error instead of a figure."""

import os
import shutil
import sys
from pathlib import Path


class BenchError(Exception):
    """The run cannot give a figure worth trusting."""


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise BenchError(f"{what}: expected {wanted!r}, found {found!r}")


def find_tool(name: str, package: str) -> str:
    # Debian keeps servers in /usr/sbin, which is not on an ordinary user's PATH.
    folders = [str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"]
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    raise BenchError(f"{name} is not installed: it comes with {package}")
