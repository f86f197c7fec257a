"""The commands that boot and use guests, run as a user's script would: with no terminal."""

import signal

import pytest

from support.guests import eventually, processes_in
from support.user import LIMIT_S, User


@pytest.fixture
def user(kernel, image, accelerator):
    someone = User(kernel.flavour, accelerator)
    yield someone
    someone.run("halt")


@pytest.fixture(scope="module")
def booted(kernel, image, accelerator):
    someone = User(kernel.flavour, accelerator)
    try:
        out, err = someone.run(*someone.boot, "--append", "note='$(a),b'")
        assert out == b""
        assert b"\x1b" not in err
        yield someone
    finally:
        someone.run("halt")
    assert not processes_in(someone.folder)
    assert not someone.folder.exists()


def test_exec_passes_on_bytes_and_status(booted):
    command = r"printf '\0\377\r\n'; printf 'no newline' >&2; cat; exit 42"
    result = booted.run("exec", "--vm", "lender", "--cmd", command, status=42)
    assert result == (b"\0\xff\r\n", b"no newline")


@pytest.mark.parametrize("how", ["interrupted", "reader gone"])
def test_exec_streams_and_takes_its_command_with_it(booted, how):
    command = "echo $$; while sleep 0.1; do echo more; done"
    with booted.start("exec", "--vm", "lender", "--cmd", command) as child:
        pid = int(child.stdout.readline())
        child.send_signal(signal.SIGTERM) if how == "interrupted" else child.stdout.close()
        assert child.wait(LIMIT_S) == (143 if how == "interrupted" else 141)
        assert b"Traceback" not in child.stderr.read()
    gone = f"timeout 20 tail -s 0.1 --pid={pid} -f /dev/null"
    booted.run("exec", "--vm", "lender", "--cmd", gone)


def test_exec_reports_a_warning_once(booted):
    warn = "echo '<4>WARNING: CPU: 0 PID: 1 at mm/x.c:1' >/dev/kmsg; echo done"
    out, err = booted.run("exec", "--vm", "borrower", "--cmd", warn)
    assert out == b"done\n"
    assert b"borrower: the kernel reported: WARNING" in err
    out, err = booted.run("exec", "--vm", "borrower", "--cmd", "true", "status")
    assert err == b"" or b"other checkouts" in err
    assert b"borrower: running" in out
    assert b"warning: WARNING" in out


def test_push_pull_ssh_and_console(booted, tmp_path):
    (tmp_path / "a b").write_bytes(b"\0data")
    booted.run(
        *("push", "--vm", "lender", "--src", tmp_path / "a b", "--dst", "/tmp/c d"),
        *("pull", "--vm", "lender", "--src", "/tmp/c d", "--dst", tmp_path),
    )
    assert (tmp_path / "c d").read_bytes() == b"\0data"
    out, _ = booted.run("ssh", "--vm", "lender", feed=b"uname -n; exit 5\n", status=5)
    assert out.endswith(b"lender\n")
    assert b"note='$(a),b'" in booted.run("console", "--vm", "lender")[0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["exec", "--vm", "lendr", "--cmd", "true"], b"Did you mean 'lender'?"),
        (["exec", "--cmd", "true"], b"--vm borrower or --vm lender"),
        (["exec", "--vm", "lender"], b"--cmd"),
        (["push", "--vm", "lender", "--src", "/missing", "--dst", "/tmp"], b"No such file"),
        (["boot", "--topology", "par"], b"Did you mean 'pair'?"),
        (["boot", "--memory", "512"], b"not a size"),
        (["boot", "--memory", "900T"], b"the host has"),
    ],
)
def test_bad_input_leaves_the_guests_alone(booted, words, message):
    out, err = booted.run(*words, status=1)
    assert out == b""
    assert message in err
    assert len(booted.qemus()) == 2


def test_two_boots_at_once_then_a_crash(booted, user):
    """The second boot of a set waits and replaces the first; another set is not touched."""
    single = [*user.boot, "--topology", "single"]
    with user.start(*single) as first, user.start(*single) as second:
        said = first.communicate(timeout=LIMIT_S)[1] + second.communicate(timeout=LIMIT_S)[1]
    assert (first.returncode, second.returncode) == (0, 0), said
    assert b"Replacing the running guests" in said
    assert (len(user.qemus()), len(booted.qemus())) == (1, 2)

    _, err = user.run("exec", "--cmd", "echo c >/proc/sysrq-trigger", status=1)
    assert b"guest crashed" in err
    assert not processes_in(user.folder)
    out, _ = user.run("status", "console")
    assert b"guest: crashed" in out
    assert b"sysrq_handle_crash" in out


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_survives_an_interrupted_boot(user, number):
    with user.start(*user.boot, "--append", "root=/dev/vdz rootwait") as child:
        assert eventually(lambda: len(user.qemus()) == 2)
        child.send_signal(number)
        child.wait(LIMIT_S)
    assert eventually(lambda: not processes_in(user.folder))
    assert b": running" not in user.run("status")[0]


def test_guests_before_bench_serve_the_tasks_between_and_then_end(user):
    between = ["exec", "--cmd", "echo $HOSTNAME"]
    boot = [*user.boot, "--topology", "single", "--memory", "256M"]
    out, err = user.run(*boot, *between, "bench", "--list", "status")
    assert b"`bench` boots its own guests" in err
    assert out.startswith(b"guest\n")
    assert out.endswith(b"No guests are running.\n")
