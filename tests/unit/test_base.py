"""Units, text files, the cache and child processes."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import cache, process, prune, textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import GIB, MIB, format_size, parse_duration, parse_size

quick = settings(derandomize=True, database=None, max_examples=60, deadline=None)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.parametrize("text", ["512M", "512 MiB", "0.5g", " 512mb ", ".5G", "524288k"])
def test_sizes_mean_the_same_however_written(text):
    assert parse_size(text) == 512 * MIB


@pytest.mark.parametrize(
    "text", ["", "512", "-1M", "1e3M", "1,5G", "M", "5 Mbit", "9" * 5000 + "M"]
)
def test_what_is_no_size_is_refused(text):
    with pytest.raises(InputError, match="not a size"):
        parse_size(text)


def test_durations():
    assert [parse_duration(text) for text in ("250ms", "30 s", "1.5min")] == [0.25, 30, 90]
    with pytest.raises(InputError, match="not a duration"):
        parse_duration("30")


@quick
@given(st.integers(0, 4096 * GIB))
def test_a_formatted_size_reads_back(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.05)


@quick
@given(st.text("0159. -mMgsib\u0663\u212a\u017f", max_size=8))
def test_any_quantity_is_read_or_refused(text):
    for parse in (parse_size, parse_duration):
        with contextlib.suppress(InputError):
            assert parse(text) >= 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_from_any_editor(tmp_path, encoding, end):
    (tmp_path / "f").write_bytes(f"é{end}b{end}".encode(encoding))
    assert textfile.read(tmp_path / "f") == "é\nb\n"


def test_an_unreadable_file_is_named(tmp_path):
    (tmp_path / "latin").write_bytes(b"a\n\xe9\n")
    reasons = {
        "latin": "latin:2: not valid",
        "no": "No such",
        ".": "directory",
        "/dev/zero": "limit",
    }
    for name, reason in reasons.items():
        with pytest.raises(InputError, match=reason):
            textfile.read(tmp_path / name)


def test_a_key_follows_contents_and_names_but_not_places(tmp_path):
    for folder, name, text in ("ax1", "bx1", "cy1", "dx2"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / name).write_text(text)
    a, b, c, d = (cache.key(tmp_path / folder) for folder in "abcd")
    assert a == b
    assert len({a, c, d}) == 3
    assert cache.key("ab", "c") != cache.key("a", "bc")


def test_an_entry_appears_whole_or_not_at_all():
    def interrupted(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.entry("kind", "name", interrupted)
    assert not list(cache.directory("kind").iterdir())
    entry = cache.entry("kind", "name", lambda folder: (folder / "whole").touch())
    assert cache.entry("kind", "name", interrupted) == entry
    assert [path.name for path in entry.iterdir()] == ["whole"]


def test_a_cache_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(InputError, match="PAGECOMMONS_CACHE"):
        cache.directory("kind")


def test_the_cache_is_had_alone_only_when_no_other_command_uses_it():
    with cache.in_use(), (cache.directory("locks") / "in-use").open() as other:
        with cache.alone(), pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with pytest.raises(PagecommonsError, match="another command"), cache.alone():
            pass


def test_pruning_spares_the_recent_the_latest_and_the_foreign():
    for name, days in {"perf-a": 9, "perf-b": 0.5, "perf-c": 0, "debug-a": 9, "debug-b": 8}.items():
        used = time.time() - days * 24 * 3600
        os.utime(cache.entry("kernels", name, lambda folder: None), (used, used))
    cache.directory("kernels", "perf-c.partial")
    cache.directory("kernels", "the user's own")
    assert {path.name for path in prune.stale(1)} == {"perf-a", "debug-a", "perf-c.partial"}
    prune.remove(list(prune.entries()))
    assert [path.name for path in cache.directory("kernels").iterdir()] == ["the user's own"]


def test_a_program_gets_its_arguments_and_input_untouched():
    awkward = "a b '$(false)' \"*\""
    result = process.run(["sh", "-c", 'cat; printf %s "$1"', "sh", awkward], stdin="in\n")
    assert result.stdout == f"in\n{awkward}"


def test_a_failure_quotes_the_output_and_names_the_log(tmp_path):
    with pytest.raises(process.CommandError, match=r"status 3:\n    42\nThe full log is .*/log"):
        process.run(["sh", "-c", "echo $((6 * 7)) >&2; exit 3"], log=tmp_path / "log")
    with pytest.raises(process.CommandError, match="no-such-tool is not installed"):
        process.run(["no-such-tool"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_grandchild_outlives_the_caller(tmp_path, number):
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from pagecommons.base import process;"
        "process.run(['sh', '-c', 'sleep 100 & echo $! >new; mv new pid; wait'])"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as caller:
        assert eventually((tmp_path / "pid").exists)
        pid = int((tmp_path / "pid").read_text())
        assert alive(pid)
        caller.send_signal(number)
    assert eventually(lambda: not alive(pid))


def test_progress_without_a_terminal_is_plain_lines_on_stderr(capsys, monkeypatch):
    monkeypatch.setattr(ui, "_LOG_INTERVAL_S", 0.001)
    polls = []
    with ui.step("Compiling", lambda: polls.append(1) or "7 files"):
        assert eventually(lambda: polls)
    out, err = capsys.readouterr()
    assert out == ""
    assert ", 7 files\n" in err
    assert not {"\r", "\x1b"} & set(err)


def test_the_thread_that_shows_progress_leaves_signals_to_the_main_one(monkeypatch):
    """Or a build that is suspended and then killed would go on."""
    monkeypatch.setattr(ui, "_LOG_INTERVAL_S", 0.001)
    masks = []
    with ui.step("Compiling", lambda: masks.append(signal.pthread_sigmask(signal.SIG_BLOCK, []))):
        assert eventually(lambda: masks)
    assert {signal.SIGINT, signal.SIGTERM, signal.SIGHUP} <= masks[0]


def test_writers_of_one_file_do_not_collide(tmp_path):
    texts = [f"text {number}" for number in range(400)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda text: textfile.replace(tmp_path / "file", text), texts))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert (tmp_path / "file").read_text() in texts
