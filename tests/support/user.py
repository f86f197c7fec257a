"""Runs commands as a user's script would: with no terminal."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from pagecommons.base import cache, project
from pagecommons.kernel import edit
from pagecommons.machine import Guest
from support.guests import processes_in

LIMIT_S = 300


class User:
    """Runs commands on a set of guests that no one else uses."""

    def __init__(self, flavour, accelerator):
        name = f"test-{os.urandom(4).hex()}"
        self.folder = cache.directory("run") / f"guests-{name}"
        self.boot = ["boot", "--kernel", flavour, "--accel", accelerator]
        self.checkout = project.root()
        self._environment = {**os.environ, "PAGECOMMONS_GUESTS": name}

    @contextmanager
    def start(self, *words, stdin=subprocess.DEVNULL):
        with subprocess.Popen(
            [sys.executable, "-m", "pagecommons", *words],
            cwd=self.checkout,
            env=self._environment,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        ) as child:
            try:
                yield child
            finally:
                child.kill()

    def run(self, *words, status=0, feed=None):
        with self.start(*words, stdin=subprocess.PIPE if feed else subprocess.DEVNULL) as child:
            out, err = child.communicate(feed, LIMIT_S)
        assert b"Traceback" not in err, err.decode()
        assert child.returncode == status, err.decode()
        return out, err

    def qemus(self):
        return [name for name in processes_in(self.folder).values() if "qemu" in name]


class Developer(User):
    """Edits a copy of module/, in a checkout that shares the kernel and the cache with ours."""

    def __init__(self, flavour, accelerator, folder):
        super().__init__(flavour, accelerator)
        self.checkout = folder / "my 'clone' é"
        for name in ("harness", "module"):
            shutil.copytree(project.root() / name, self.checkout / name)
        for name in ("kernel-patches", "vm-images", edit.location().name):
            (self.checkout / name).symlink_to(project.root() / name)
        self._environment["PYTHONPATH"] = str(self.checkout / "harness")

    def guest(self, name):
        return Guest(self.folder / name)

    def edit(self, name, old, new):
        """Replace the one `old` in a file of module/."""
        assert name.startswith("module/")
        path = self.checkout / name
        text = path.read_text()
        assert text.count(old) == 1
        path.write_text(text.replace(old, new))

    @contextmanager
    def trying(self, name, old, new):
        """Edit a file for the length of the block."""
        self.edit(name, old, new)
        try:
            yield
        finally:
            self.edit(name, new, old)

    def line_of(self, name, text):
        """Return `name:LINE` for the line of a file that holds `text`."""
        before, found, _ = (self.checkout / name).read_text().partition(text)
        assert found
        return f"{name}:{len((before + found).splitlines())}"


def gdb_words(*commands):
    return [word for command in commands for word in ("--cmd", command)]
