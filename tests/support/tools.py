"""Compiles the guests' tools for this machine."""

import subprocess

from pagecommons.base import project

_OPTIONS = ("-Wall", "-Werror", "-pthread", "-fsanitize=undefined", "-fno-sanitize-recover")


def tool_folder(name):
    return project.root() / "vm-images/tools" / name


def compile_tool(name, tmp_path_factory, *options, sources="*.c"):
    """Return the program made of a tool's folder or one file, alone in a folder of its own."""
    path = tmp_path_factory.mktemp("bin") / name
    files = list(tool_folder(name).glob(sources)) or [tool_folder(name).with_suffix(".c")]
    subprocess.run(["gcc", *_OPTIONS, *options, "-o", path, *files, "-lm"], check=True)
    return path
