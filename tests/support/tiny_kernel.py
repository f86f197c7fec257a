"""A project and a kernel source small enough to build in a unit test."""

import os
import shutil
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from pagecommons.base import project
from pagecommons.kernel import source

# Kbuild's targets in outline.  Each step that it takes is written to the file `journal`.
MAKEFILE = r"""VERSION = 6
PATCHLEVEL = 12
SUBLEVEL = 1
EXTRAVERSION =

release := $(VERSION).$(PATCHLEVEL).$(SUBLEVEL)
installed := $(INSTALL_MOD_PATH)/lib/modules/$(release)
note = echo $(1) >>$(O)/journal
compile = $(call note,$(<F)) && gcc -c -o $@ $(abspath $<)

tinyconfig:
	@echo '# CONFIG_MODULES is not set' >$(O)/.config
olddefconfig:
	@$(call note,configure)
	@sed -n 's/^config \(.*\)/CONFIG_\1/p' Kconfig | grep -v NEEDY >$(O)/known
	@grep -wf $(O)/known $(O)/.config >$(O)/new; mv $(O)/new $(O)/.config
$(O)/%.o: mm/%.c
	@$(compile)
$(O)/vmlinux: $(patsubst mm/%.c,$(O)/%.o,$(wildcard mm/*.c))
	@$(call note,link) && ld -r -o $@ $^
bzImage: $(O)/vmlinux
	@mkdir -p $(O)/arch/x86/boot $(O)/include/config
	@cp $< $(O)/arch/x86/boot/bzImage
	@echo $(release) >$(O)/include/config/kernel.release
$(M)/%.ko: $(M)/%.c
	@$(compile)
modules: $(if $(M),$(patsubst %.c,%.ko,$(wildcard $(M)/*.c)))
modules_install:
	@mkdir -p $(installed)
	@$(if $(M),cp $(M)/*.ko $(installed),ln -s $(O) $(installed)/build)
"""

KCONFIG = """\
config MODULES
\tbool "Modules"

config CLEANCACHE
\tbool "Cleancache"

config KASAN
\tbool "KASAN"

config NEEDY
\tbool "Never available"
\tdepends on MODULES && ABSENT
"""

VMSCAN = "".join(f"int line{number};\n" for number in range(1, 41))

FILES = {
    "Makefile": MAKEFILE,
    "Kconfig": KCONFIG,
    # As Debian ships it.
    ".gitignore": "*.o\n*.orig\n/vmlinux\n/*\n!/debian/\n",
    "mm/vmscan.c": VMSCAN,
    "mm/filemap.c": "int filemap;\n",
    "scripts/checkpatch.pl": (
        'open(my $f, "<", $ARGV[-1]) or die; while (<$f>) { print("UGLY\\n"), exit 1 if /ugly/ }\n'
    ),
}

HEADER = """\
From 0000000000000000000000000000000000000000 Mon Sep 17 00:00:00 2001
From: Tester <tester@example.org>
Date: Mon, 1 Jan 2024 00:00:00 +0000
Subject: [PATCH] {subject}

---
"""

FIRST = "0001-mm-add-a-cache.patch"
SECOND = "0002-mm-call-it.patch"
PATCHES = {
    FIRST: HEADER.format(subject="mm: add a cache")
    + """\
diff --git a/mm/cache.c b/mm/cache.c
new file mode 100644
--- /dev/null
+++ b/mm/cache.c
@@ -0,0 +1 @@
+int cache;
""",
    SECOND: HEADER.format(subject="mm: call it")
    + """\
diff --git a/mm/vmscan.c b/mm/vmscan.c
--- a/mm/vmscan.c
+++ b/mm/vmscan.c
@@ -4,2 +4,3 @@
 int line4;
+int early;
 int line5;
@@ -30,2 +31,3 @@
 int line30;
+int late;
 int line31;
""",
}


def write(folder: Path, files: dict[str, str]) -> Path:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def append(path: Path, text: str) -> None:
    path.write_text(path.read_text() + text)


def git(folder: Path, *args: str, check: bool = True) -> str:
    """Run Git as a developer would."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    identity = ["-c", "user.name=Tester", "-c", "user.email=tester@example.org"]
    return subprocess.run(
        ["git", *identity, *args],
        cwd=folder,
        env={**env, "GIT_CONFIG_GLOBAL": os.devnull},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=check,
    ).stdout


@dataclass
class Tiny:
    top: Path
    root: Path
    cache: Path
    tarball: Path

    @property
    def patches(self) -> Path:
        return self.root / "kernel-patches"

    def pack(self, changes: dict[str, str] | None = None) -> Path:
        """Replace the default source's tarball, as a package upgrade does."""
        folder = write(self.top / "packed", FILES | (changes or {}))
        with tarfile.open(self.tarball, "w:gz") as archive:
            archive.add(folder, "linux-6.12")
        shutil.rmtree(folder)
        return self.tarball

    def steps(self) -> list[str]:
        """Return what make has done since the last call."""
        done = []
        for journal in self.cache.glob("kernel-workspaces/*/objects/journal"):
            done += journal.read_text().split()
            journal.unlink()
        return sorted(done)

    def series_files(self) -> dict[str, bytes]:
        return {path.name: path.read_bytes() for path in self.patches.iterdir() if path.is_file()}


def set_up(top: Path, monkeypatch: pytest.MonkeyPatch) -> Tiny:
    """Make the harness use a tiny project, whose checkout has an awkward path."""
    tiny = Tiny(top, top / "my 'clone' $(x):é", top / "cache", top / "linux.tar.gz")
    write(tiny.patches, PATCHES | {"series": f"# In order\n{FIRST}\n{SECOND}\n"})
    fragments = {"base": "MODULES", "pagecommons": "CLEANCACHE", "debug": "KASAN"}
    write(
        tiny.patches / "configs", {f"{k}.config": f"CONFIG_{v}=y\n" for k, v in fragments.items()}
    )
    monkeypatch.setattr(project, "root", lambda: tiny.root)
    monkeypatch.setattr(source, "DEBIAN_TARBALL", tiny.pack())
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tiny.cache))
    monkeypatch.setenv("PAGECOMMONS_KERNEL_URL", (top / "site").as_uri())
    return tiny
