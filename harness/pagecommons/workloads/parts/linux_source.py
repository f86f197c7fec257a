"""Parts of the kernel source that the harness builds, as data for workloads."""

from collections.abc import Sequence
from pathlib import Path

from pagecommons.kernel import source
from pagecommons.kernel.git import Git


def identity() -> str:
    """Return a text that differs from one source to another."""
    return source.find().tree.id


def folder_sizes() -> dict[str, int]:
    """Return the bytes under each second-level folder, such as fs/ext4."""
    tree, sizes = source.find().tree, dict[str, int]()
    for entry in filter(
        None, Git(tree.repository)("ls-tree", "-r", "-l", "-z", tree.id).split("\0")
    ):
        about, _, path = entry.partition("\t")
        if len(parts := path.split("/")) > 2:
            folder = "/".join(parts[:2])
            sizes[folder] = sizes.get(folder, 0) + int(about.split()[3])
    return sizes


def archive(tar: Path, paths: Sequence[str] = ()) -> None:
    """Write a tar file of the files that match Git pathspecs, or of all."""
    tree = source.find().tree
    Git(tree.repository)("archive", "--format=tar", "--output", tar.absolute(), tree.id, *paths)
