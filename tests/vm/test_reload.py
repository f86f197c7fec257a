"""`reload` and `gdb` on a pair of standing guests, from a copy of the checkout."""

import re
import signal

import pytest

from support.cached_files import CLEANCACHE, PUMA, served
from support.guests import eventually
from support.user import LIMIT_S, Developer, gdb_words

MAIN = "module/puma/main.c"
INIT = "module_init(puma_init);"
SETTINGS = (
    f"cd {PUMA}; grep -r '' listen strategy lend_limit_mib key peers/*/address peers/*/state "
    f"/sys/module/puma/parameters {CLEANCACHE}/enabled | sort"
)
SET_UP = f"""
set -e
rmdir {PUMA}/peers/lender; rmmod puma; modprobe puma pool_pages=300
cd {PUMA}
echo 0 >latency_control  # A busy host must not turn hits into misses.
echo exclusive >strategy; echo 20000 >get_timeout_ms; echo 192.168.77.1:7862 >listen
mkdir peers/lender 'peers/no $(one) here'; echo 192.168.77.2:7862 >peers/lender/address
until [ $(<peers/lender/state) = connected ]; do sleep 0.1; done
"""


@pytest.fixture(scope="module")
def developer(kernel, image, accelerator, tmp_path_factory):
    someone = Developer(kernel.flavour, accelerator, tmp_path_factory.mktemp("reload"))
    try:
        someone.run(*someone.boot, "--memory", "256M")
        someone.run("exec", "--vm", "borrower", "--cmd", SET_UP)
        yield someone
    finally:
        someone.run("halt")


@pytest.fixture(scope="module")
def pair(developer):
    guests = [developer.guest(name) for name in ("borrower", "lender")]
    # The lender's own connection ended with the borrower's module.
    assert eventually(lambda: guests[1].read(f"{PUMA}/peers/borrower/state") == "connected\n")
    yield guests
    for guest in guests:
        guest.disconnect()


def settings(pair):
    return [guest.run(SETTINGS).stdout for guest in pair]


def hashes(developer):
    return re.findall(rb"modules (\w+)", developer.run("status")[0])


def test_an_edit_reaches_the_guests_and_their_settings_stay(developer, pair):
    borrower, lender = pair
    before, old = settings(pair), hashes(developer)
    assert "pool_pages:300" in before[0]
    developer.edit(MAIN, ".get_timeout_ms = ", ".get_timeout_ms = 1")
    default = lender.read(f"{PUMA}/get_timeout_ms")

    _, err = developer.run("reload")

    assert b"warning" not in err
    assert lender.read(f"{PUMA}/get_timeout_ms") == f"1{default}"
    assert borrower.read(f"{PUMA}/get_timeout_ms") == "20000\n"
    assert settings(pair) == before
    served(borrower)
    new = hashes(developer)
    assert new[0] == new[1] != old[0] == old[1]


def test_one_guest_gets_a_module_that_is_not_loaded(developer, pair):
    borrower, lender = pair
    before, old = settings(pair), hashes(developer)
    licence = 'MODULE_LICENSE("GPL");'
    with developer.trying("module/hostile/backend.c", licence, f'{licence} MODULE_VERSION("7");'):
        developer.run("reload", "--vm", "lender")

    assert lender.run("modinfo -F version hostile").stdout == "7\n"
    assert borrower.run("modinfo -F version hostile").stdout == ""
    assert [a == b for a, b in zip(old, hashes(developer), strict=True)] == [True, False]
    assert settings(pair) == before


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("not C", rf"clone' é/{MAIN}:\d+:\d+: error"),
        (
            'static int no(void) { WARN(1, "no luck"); return -EIO; } module_init(no);',
            rf"(?s)borrower keeps its old.*Input/output error.*no luck.*\({MAIN}:\d+\)",
        ),
    ],
    ids=["compile", "load"],
)
def test_a_failure_loses_nothing(developer, pair, new, message):
    before = settings(pair), hashes(developer)
    with developer.trying(MAIN, INIT, new):
        _, err = developer.run("reload", status=1)
    assert re.search(message, err.decode())
    assert (settings(pair), hashes(developer)) == before
    served(pair[0])


def test_a_guest_waits_at_a_breakpoint_and_runs_on_when_gdb_is_killed(developer, pair):
    commands = gdb_words(
        *("break root_strategy_show", "shell echo armed", "continue", "backtrace 2", "list"),
        *("shell echo stopped", "continue"),
    )
    show = ("exec", "--vm", "lender", "--cmd", f"cat {PUMA}/strategy")
    with developer.start("gdb", "--vm", "lender", *commands) as gdb:
        read_until(gdb, b"armed")
        assert b"another gdb" in developer.run("gdb", "--vm", "lender", status=1)[1]
        assert b"quit it first" in developer.run("reload", status=1)[1]
        assert developer.run(*show)[0] == b"non-inclusive\n"
        said = read_until(gdb, b"stopped")
        assert re.search(rb"#0 +root_strategy_show .*/module/puma/config\.c:\d+", said)
        assert re.search(rb"#1 .*configfs_read_iter|#1 .*fill_read_buffer", said)
        assert b"strategies[READ_ONCE(puma_settings.exclusive)]" in said
    assert eventually(lambda: not pair[1].health.debugged)
    # The breakpoint has gone too.
    assert developer.run(*show)[0] == b"non-inclusive\n"


def test_time_limits_wait_for_gdb(developer, pair):
    lender = pair[1]
    commands = gdb_words("shell echo stopped", "python import time; time.sleep(600)")
    with developer.start("gdb", "--vm", "lender", *commands) as gdb:
        read_until(gdb, b"stopped")
        with developer.start("exec", "--vm", "lender", "--timeout", "3s", "--cmd", ":") as waiting:
            assert not eventually(lambda: waiting.poll() is not None, limit=6)
            assert lender.running
        gdb.send_signal(signal.SIGTERM)
        assert gdb.wait(LIMIT_S) == 128 + signal.SIGTERM
    assert lender.run("echo alive").stdout == "alive\n"


def test_a_failed_gdb_command_fails_the_batch_and_kill_only_detaches(developer, pair):
    out, _ = developer.run("gdb", "--vm", "lender", *gdb_words("kill", "echo later"), status=1)
    assert b"Detaching instead" in out
    assert b"later" not in out
    assert pair[1].run("echo alive").stdout == "alive\n"


def read_until(child, word):
    said = b""
    while word not in said:
        line = child.stdout.readline()
        assert line, said + child.stderr.read()
        said += line
    return said
