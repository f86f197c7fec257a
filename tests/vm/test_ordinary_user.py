"""An installed wheel builds, boots and measures without root."""

import json
import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from pagecommons.base import cache, project
from support.installation import build_wheel, environment


class Account:
    """A new home and cache, and nobody's rights in place of root's."""

    def __init__(self, home):
        self.home = home
        self.cache = home / ".cache/pagecommons"
        self.user = pwd.getpwuid(os.getuid()) if os.getuid() else pwd.getpwnam("nobody")

    def take(self):
        owner = f"{self.user.pw_uid}:{self.user.pw_gid}"
        subprocess.run(["chown", "-R", owner, self.home], check=True)

    def run(self, *argv):
        ids = [f"--reuid={self.user.pw_uid}", f"--regid={self.user.pw_gid}", "--clear-groups"]
        variables = {"HOME": str(self.home), "PATH": f"{self.home}/venv/bin:/usr/bin:/bin"}
        variables |= {"PAGECOMMONS_CACHE": str(self.cache), "TMPDIR": "/tmp"}
        result = subprocess.run(
            ["setpriv", *([] if os.getuid() else ids), "--", *argv],
            cwd=self.home,
            env=environment(**variables),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result


@pytest.fixture
def account():
    # pytest's folders are closed to other users, and /tmp may be in memory.
    home = Path(tempfile.mkdtemp(prefix="pagecommons-", dir="/var/tmp"))
    yield Account(home)
    subprocess.run(["chmod", "-R", "u+w", home], check=True)
    shutil.rmtree(home)


@pytest.mark.thorough
def test_the_main_job_runs_from_a_read_only_installation(account, kernel, tmp_path):
    # The image is built anew.  The kernel takes too long, and must be found under the same key.
    top = cache.directory()
    seeds = [kernel.bzimage.parent, kernel.modules, top / "kernel-sources"]
    account.cache.mkdir(parents=True)
    names = [path.relative_to(top) for path in (*seeds, top / "kernel-source.lock")]
    subprocess.run(["cp", "-R", "--parents", *names, account.cache], cwd=top, check=True)
    wheel = shutil.copy(build_wheel(tmp_path), account.home)
    constraints = shutil.copy(project.root() / "constraints.txt", account.home)
    account.take()
    account.run(Path(sys.executable).resolve(), "-m", "venv", "venv")
    account.run("pip", "install", "--no-cache-dir", "-c", constraints, wheel)
    account.run("chmod", "-R", "a-w", "venv")

    smoke = ["--scale", "smoke", "--repeat", "1"]
    result = account.run(
        "pagecommons", "build", "--kernel", kernel.flavour, "boot", "bench", *smoke
    )

    assert "Compiling" not in result.stderr
    assert "./invoke" not in result.stderr
    (file,) = account.home.glob("results/*/run.json")
    record = json.loads(file.read_text())
    assert file.stat().st_uid == account.user.pw_uid != 0
    assert record["status"] == "complete"
    assert record["kernel"]["kernel_hash"] == kernel.kernel_hash
    assert record["kernel"]["modules_hash"] == kernel.modules_hash
    assert "puma" in result.stdout
