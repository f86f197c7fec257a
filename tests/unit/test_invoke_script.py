"""./invoke, with stand-ins for apt and for the harness."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from pagecommons.base import project
from support.tiny_kernel import write

CHECKOUT = {
    "host-packages.txt": (
        "# Comment\n\nhere sh\nabsent /no/such  # why, for=all\nextra no-such optional\n"
        "browser no-such for=test,patches.check  # why\n"
    ),
    "constraints.txt": "",
    "pyproject.toml": "[project]\ndependencies = []\noptional-dependencies.dev = []\n",
    "harness/pagecommons/__init__.py": "",
    "harness/pagecommons/__main__.py": "import os, sys; print(__file__, os.getcwd(), sys.argv[1:])",
}
# Each stand-in acts on the variables that a test sets.
TOOLS = {
    "grep": 'exit "${FOREIGN-0}"',
    "id": 'echo "${USER_ID-0}"',
    "sudo": '[ "$1" = -n ] && [ "${SUDO-}" ] && shift && exec "$@"',
    "dpkg-query": 'for name in here ${INSTALLED-}; do printf "installed:%s " "$name"; done',
    "apt-get": 'echo "$DEBIAN_FRONTEND $*" >>"$CALLS"; case "$*" in *"${FAILING-?!}") exit 9; esac',
}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def invoke(tmp_path, cache):
    (cache / "unavailable-packages").unlink(missing_ok=True)
    for name, text in TOOLS.items():
        (write(tmp_path / "bin", {name: f"#!/bin/sh\n{text}\n"}) / name).chmod(0o755)

    def run(*args, checkout="clone", main=None, redirect="", **variables):
        files = CHECKOUT | ({"harness/pagecommons/__main__.py": main} if main else {})
        script = shutil.copy(project.root() / "invoke", write(tmp_path / checkout, files))
        calls = tmp_path / "calls"
        calls.write_text("")
        path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
        ours = {"PATH": path, "CALLS": str(calls), "PAGECOMMONS_CACHE": str(cache)}
        result = subprocess.run(
            ["sh", "-c", f'exec "$@" {redirect}', "sh", script, *args],
            cwd=tmp_path,
            env={**os.environ, **ours, "PIP_NO_INDEX": "1", **variables},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        result.apt = calls.read_text().splitlines()
        return result

    return run


def test_each_clone_runs_its_own_code_in_one_environment(invoke, tmp_path, cache):
    for name in ("one", "it's $(a): b"):
        result = invoke("exec", "a  'b'", checkout=name, INSTALLED="absent extra")
        main = tmp_path / name / "harness/pagecommons/__main__.py"
        assert result.stdout == f"{main} {tmp_path} ['exec', \"a  'b'\"]\n"
        assert result.apt == []
    assert result.stderr == ""
    assert len(list((cache / "environments").iterdir())) == 1


@pytest.mark.parametrize("user", [{}, {"USER_ID": "1000", "SUDO": "1"}])
def test_missing_packages_are_installed_despite_a_broken_repository(invoke, user):
    result = invoke("build", FAILING="update", **user)
    assert result.returncode == 0
    assert [call.split()[-1] for call in result.apt] == ["update", "absent", "extra"]
    assert all("noninteractive" in call and "Lock::Timeout" in call for call in result.apt)


@pytest.mark.parametrize(
    ("args", "variables", "advice"),
    [
        (["--no-install", "build"], {}, "apt-get install absent extra"),
        (["build"], {"USER_ID": "1000"}, "apt-get install absent extra"),
        (["build"], {"FOREIGN": "1"}, "equivalents of these Debian packages: absent\n"),
    ],
)
def test_packages_that_may_not_be_installed_are_named(invoke, args, variables, advice):
    result = invoke(*args, **variables)
    assert (result.returncode, result.stdout, result.apt) == (1, "", [])
    assert advice in result.stderr


@pytest.mark.parametrize(
    ("args", "installed"),
    [
        ("--packages-for build patches.check", ["update", "browser"]),
        ("--packages-for test", ["update", "browser"]),
        ("--packages-for build patches check", []),
        ("exec --cmd test", []),
    ],
)
def test_a_package_for_some_tasks_is_installed_for_those_alone(invoke, args, installed):
    result = invoke(*args.split(), INSTALLED="absent extra")
    assert result.returncode == 0
    assert [call.split()[-1] for call in result.apt] == installed


def test_doctor_runs_on_the_host_as_it_is(invoke):
    result = invoke("doctor")
    assert "['doctor']" in result.stdout
    assert result.apt == []


def test_only_a_required_package_stops_the_command(invoke):
    assert "could not install: absent" in invoke("build", FAILING="absent").stderr
    assert invoke("build", INSTALLED="absent", FAILING="extra").returncode == 0
    assert invoke("build", INSTALLED="absent").apt == []


def test_an_awkward_cache_is_refused_before_any_work(invoke, tmp_path):
    result = invoke("build", PAGECOMMONS_CACHE="my cache")
    assert (result.returncode, result.apt) == (1, [])
    assert "Kbuild cannot work" in result.stderr
    assert not Path(tmp_path, "my cache").exists()


@pytest.mark.parametrize("redirect", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
def test_no_file_takes_the_place_of_a_closed_stream(invoke, tmp_path, redirect):
    main = "with open('opened', 'w') as file: print(file.fileno(), file=file)"
    assert invoke("build", main=main, redirect=redirect).returncode == 0
    assert int((tmp_path / "opened").read_text()) > 2
