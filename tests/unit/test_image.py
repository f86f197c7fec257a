"""The parts of the image that need no download."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import process, project
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.image import build_image, local_disk, mirrors, rootfs
from support.guests import eventually


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A copy of vm-images/ without tools, and a bootstrap that only counts its runs."""
    folder = tmp_path / "check out/vm-images"
    shutil.copytree(project.root() / "vm-images", folder, ignore=shutil.ignore_patterns("*.c"))
    (folder / "tools").mkdir(exist_ok=True)
    monkeypatch.setattr(project, "root", lambda: folder.parent)
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        rootfs, "_make", lambda *arguments: (arguments[-1] / "hash").write_text("packages")
    )
    return folder


def test_only_debians_own_repositories_are_used():
    targets = [
        "Vendor\tstable\tmain\thttp://vendor.example/",
        "Vendor\ttrixie\tmain\thttp://vendor.example/",
        "Debian\ttrixie\tmain\tcdrom://[Debian GNU/Linux 13 DVD]/",
        "Debian\ttrixie\tcontrib\thttp://a.example/",
        "Debian\ttrixie\tmain\thttp://a.example/",
        "Debian\ttrixie\tmain\thttp://b.example/",
        "Debian\tsid\tmain\thttp://a.example/",
        "Debian Backports\ttrixie-backports\tmain\thttp://a.example/",
        "Debian\ttrixie-security\tmain\tmirror+file:/security.list",
    ]
    lines = mirrors.select_sources("\n".join(targets), "trixie")
    assert [line.split("] ")[1] for line in lines] == [
        "http://a.example/ trixie main",
        "mirror+file:/security.list trixie-security main",
    ]
    with pytest.raises(PagecommonsError, match="apt-get update"):
        mirrors.select_sources("\n".join(targets), "bookworm")


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(
    st.permutations(["fio", "g++ # why", "", "# note", "  kmod"]), st.sampled_from(["\n", "\r\n"])
)
def test_package_list_ignores_layout(tmp_path_factory, lines, newline):
    path = tmp_path_factory.mktemp("list") / "packages.txt"
    path.write_bytes(newline.join(lines).encode("utf-8-sig"))
    assert rootfs.read_packages(path) == ["fio", "g++", "kmod"]


@pytest.mark.parametrize("name", ["two names", "a,b", "--option", "$(id)"])
def test_bad_package_is_named_with_its_line(tmp_path, name):
    (tmp_path / "list").write_text(f"fio\n{name}\n")
    with pytest.raises(InputError, match="list:2"):
        rootfs.read_packages(tmp_path / "list")


def test_packages_are_fixed_until_updated(source):
    first = build_image()
    assert build_image() == first
    updated = build_image(update=True)
    assert updated.root != first.root
    assert build_image() == updated


@pytest.mark.parametrize(("suite", "needed"), [("bookworm", False), ("trixie", True)])
def test_sshd_does_not_pull_in_systemd(source, monkeypatch, suite, needed):
    asked = []

    def make(suite, packages, recipe, folder):
        asked.extend(packages)

    monkeypatch.setattr(mirrors, "suite", lambda: suite)
    monkeypatch.setattr(rootfs, "_make", make)
    rootfs.build(update=False)
    assert "openssh-server" in asked
    assert ("systemd-standalone-sysusers" in asked) == needed


def test_failed_update_keeps_the_old_packages(source, monkeypatch):
    def offline(*_):
        raise PagecommonsError("offline")

    first = build_image()
    monkeypatch.setattr(rootfs, "_make", offline)
    with pytest.raises(PagecommonsError):
        build_image(update=True)
    assert build_image() == first


@pytest.mark.parametrize("name", ["init", "etc/fstab", "tools/shared.h"])
def test_edit_changes_the_tools_and_not_the_root(source, name):
    before = build_image()
    with (source / name).open("a") as stream:
        stream.write("\n")
    after = build_image()
    assert (after.root, after.keys) == (before.root, before.keys)
    assert after.tools_hash != before.tools_hash


def test_compile_error_is_quoted_and_spoils_nothing(source):
    (source / "tools/hello.c").write_text("int main(void) { return missing; }\n")
    with pytest.raises(PagecommonsError, match=r"hello\.c:1"):
        build_image()
    (source / "tools/hello.c").write_text("int main(void) { return 7; }\n")
    assert subprocess.run([build_image().tools / "bin/hello"], check=False).returncode == 7


def test_folder_of_c_files_is_one_program(source):
    folder = source / "tools/hello"
    folder.mkdir()
    (folder / "main.c").write_text("int answer(void);\nint main(void) { return answer(); }\n")
    (folder / "answer.c").write_text('#include "answer.h"\nint answer(void) { return ANSWER; }\n')
    for answer in (7, 8):
        (folder / "answer.h").write_text(f"#define ANSWER {answer}\n")
        assert subprocess.run([build_image().tools / "bin/hello"], check=False).returncode == answer


def test_edited_module_reaches_the_disk(source, tmp_path):
    module = tmp_path / "modules/lib/modules/6.12/a.ko"
    module.parent.mkdir(parents=True)
    for text in ("old", "new"):
        module.write_text(text)
        disk = local_disk(build_image(), tmp_path / "modules")
        assert process.run(["debugfs", "-R", "cat lib/modules/6.12/a.ko", disk]).stdout == text


def test_fakeroots_daemon_ends_with_a_killed_build(tmp_path):
    def marked():
        found = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if f"MARK={tmp_path}".encode() in path.read_bytes():
                    found.append(path.with_name("comm").read_text().strip())
        return found

    script = (
        "from pagecommons.base import process; from pagecommons.image import rootfs; "
        "process.run([*rootfs.fakeroot(), 'sleep', '600'])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], env={**os.environ, "MARK": tmp_path}
    ) as it:
        try:
            assert eventually(lambda: "sleep" in marked())
            assert any(name.startswith("faked") for name in marked())
        finally:
            it.kill()
    assert eventually(lambda: not marked(), 10)
