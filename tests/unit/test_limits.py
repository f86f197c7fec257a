"""Files that are too large, too deep or that multiply: each is refused before the work begins."""

import os
import socket
import threading
from pathlib import Path

import pytest

from pagecommons.balloon import config
from pagecommons.base import project, settings, textfile, tomlfile
from pagecommons.base.errors import InputError
from pagecommons.base.units import format_size
from pagecommons.experiments import expansion, loader, resolver, schema, tables
from pagecommons.kernel import kconfig
from pagecommons.workloads.wml import plan, script, syntax
from pagecommons.workloads.wml.syntax import WmlError

FIO = 'workloads.fio = {file_size = "1G", duration = "1 s"}\n'
WML = """\
define file name=f,size=1m,prealloc
define process name=p {thread name=t {flowop read name=r,filename=f,iosize=4k}}
"""
READERS = {
    "experiment": lambda path: loader.load(path, "quick"),
    "fragment": lambda path: kconfig.load([path]),
    "balloon": config.load,
    "wml": lambda path: loader.parse(Path("x"), f'workloads.filebench.file = "{path}"', "quick"),
}


def many(count, line):
    return "".join(line.replace("@", str(number)) + "\n" for number in range(count))


def refusal(text, folder=Path()):
    with pytest.raises(InputError) as caught:
        loader.parse(folder / "mine.toml", text, "quick")
    assert len(str(caught.value)) < 2500
    return str(caught.value)


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_what_is_no_small_file_is_refused(read, tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "PIPE_WAIT_S", 0.01)
    monkeypatch.chdir(tmp_path)
    os.mkfifo("pipe")
    Path("loop").symlink_to("loop")
    with Path("huge").open("wb") as stream:
        stream.truncate(1 << 36)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
    for name, reason in {
        "huge": "larger than the limit of 1 MiB",
        "pipe": "a pipe that did not end",
        "socket": "a device or a socket",
        "/dev/zero": "a device or a socket",
        "loop": "symbolic links",
        "x" * 300: "too long",
    }.items():
        with pytest.raises(InputError, match=f"{name}: .*{reason}"):
            read(tmp_path / name)


def test_a_file_of_exactly_the_limit_is_read(tmp_path):
    (tmp_path / "f").write_text("\nCONFIG_A=y".rjust(textfile.SIZE_LIMIT, "#"))
    assert list(kconfig.load([tmp_path / "f", Path(os.devnull)])) == ["A"]


def test_a_piped_fragment_is_the_same_for_the_check_and_for_the_build():
    reading, writing = os.pipe()
    os.write(writing, b"CONFIG_A=y\n")
    os.close(writing)
    with os.fdopen(reading):
        first, second = (kconfig.load([Path(f"/dev/fd/{reading}")]) for _ in range(2))
    assert list(first) == list(second) == ["A"]


def test_a_named_pipe_is_read_whole_from_a_writer_that_comes_later(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    text = "more than a pipe holds\n" * 10_000
    writer = threading.Timer(0.05, pipe.write_text, [text])
    writer.start()
    assert textfile.read(pipe) == text
    writer.join()


@pytest.mark.parametrize(
    "deep",
    [
        "x = " + "[" * 10**5,
        "x = " + "{a=" * 10**5,
        "x" + ".a" * 400_000 + " = 1",
        "x" + ' . "a"' * 10**5 + " = 1",
        "[x" + ".a" * 10**5 + "]",
        "[[x" + ".a" * 10**5 + "]]",
        "x = " + "{a.a.a.a.a.a=" * 6 + "1" + "}" * 6,
    ],
    ids=["arrays", "tables", "dots", "quoted", "header", "entry", "mixed"],
)
def test_deep_toml_is_refused_with_its_line(deep):
    assert "line 2: nested too deeply: the limit is 32 levels" in refusal(FIO + deep)


def test_toml_at_the_limit_is_parsed_and_text_does_not_count():
    noise = "[{." * 50
    text = f"a = \"{noise}\" # {noise}\nb = '''\n{noise}'''\nc = [{'1.5, [], ' * 50}]\nd = "
    assert len(tomlfile.parse(Path("f"), text + "[" * 32 + "]" * 32)) == 4
    assert "too deeply" in refusal(text + "[" * 33 + "]" * 33)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = " + "9" * 5000, "line 2: a number is longer than the limit of 100 digits"),
        ("seed = 0x" + "f" * 5000, "line 2: a number is longer"),
        (f'guests.lender.memory = "{"1G+" * 10**5}1G"', "limit of 100 terms"),
        (f'guests.lender.memory = "1{" " * 500_000}!"', "is not a size"),
        ('guests.lender.memory = "9999999999 TiB"', "less than 8 EiB"),
        (f'workloads.filebench.file = "{"a/" * 10**5}"', "limit of 4095 bytes"),
        (f'workloads.command = {{command = "true", files = ["{"a" * 300}"]}}', "name too long"),
        (f'topology = "{"x" * 10**5}"', "unknown topology"),
        (many(1001, "cases.c@ = {}"), "exceeds the limit of 1000"),
        (many(200, 'workloads.w@.kind = "fio"'), "a guest runs at most 16 workloads"),
    ],
    ids=range(10),
)
def test_a_huge_value_gets_a_short_message(text, message):
    assert message in refusal(FIO + text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scales.paper.repeats = 101", "repeats is 101,000 at scale paper, and the limit is"),
        ("guests.lender.setup = [" + '"",' * 500 + "]", "guests: the file comes to 507,000 values"),
        (many(300, 'scales.smoke.events.e@.at = "1 s"'), "scales.smoke.events: the file comes to"),
        (many(200, '[[targets]]\nvariant = "v0"\nmetric = "m"\nat_least = 1'), "targets: the file"),
        (f'guests.lender.setup = ["{"x" * 40_000}"]', "guests: the text exceeds the limit of 32"),
        (many(16, 'workloads.w@.kind = "fio"'), "workloads: exceed the limit of 16,000"),
        ('workloads.filebench.file = "big.f"', "filebench.file: the text exceeds the limit of 32"),
    ],
    ids=["repeats", "lists", "events", "targets", "text", "workloads", "files"],
)
def test_what_multiplies_is_refused_before_any_setup_is_made(tmp_path, monkeypatch, text, message):
    monkeypatch.delattr(resolver.Resolver, "setups")
    (tmp_path / "big.f").write_text("#" * 40_000)
    branches = many(40, "cases.c@ = {}") + many(25, "variants.v@ = {}")
    assert message in refusal(FIO + branches + text, tmp_path)


def test_compiled_workload_files_count_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(expansion, "MAX_TEXT", 100_000)
    (tmp_path / "mine.f").write_text(WML.replace("name=p", "name=p,instances=1000"))
    text = 'workloads.filebench.file = "mine.f"\ncases.a = {}\n'
    assert loader.parse(tmp_path / "mine.toml", text, "quick").cases == ["a"]
    assert "workloads.filebench: the text exceeds" in refusal(text + "cases.b = {}", tmp_path)


def test_the_most_setups_load():
    text = FIO + "repeats = 100\n" + many(40, "cases.c@ = {}") + many(25, "variants.v@ = {}")
    assert len(loader.parse(Path("mine.toml"), text, "quick").setups) == loader.MAX_SETUPS


LONG = f'set $a="{"x" * 100_000}"\n'


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("define process name=p " + "{" * 10**4, 1, "expected 'thread'"),
        ("define process name=p " + "{thread name=t" * 5000, 1, "expected 'flowop'"),
        ("define randvar name=$a,randtable=" + "{" * 10**4, 1, "expected a value"),
        ("set $a=" + "cvar(min=" * 5000, 1, "expected '\\)'"),
        ("set $a=1\n" + "set $a=cvar(type=$a,min=$a)\n" * 2000, 3, "another random variable"),
        ("set $a=1\n" + "set $a=randvar(randtable={{$a,$a}})\n" * 2000, 3, "another random"),
        (LONG + "echo " + "$a " * 100, 2, "past the limit of 8 MiB"),
        (LONG + 'system "' + "$a " * 100 + '"', 2, "past the limit of 8 MiB"),
        (LONG + "set $b=cvar(parameters=$a)\n" + "echo $b\n" * 100, 86, "past the limit"),
        ("set $a=" + "9" * 5000, 1, "is not a number"),
        (WML.replace("name=p", "name=p,instances=1000g"), None, "the limit is 1000"),
        (
            WML.replace("name=p", "name=p,instances=1000").replace(
                "}}", " flowop fsync name=s" * 250 + "}}"
            ),
            2,
            "instances times the flowops exceeds the limit of 250,000",
        ),
    ],
    ids=range(12),
)
def test_wml_that_nests_or_multiplies_is_refused(text, line, message):
    with pytest.raises(WmlError, match=message) as caught:
        plan.compile_plan(script.interpret(syntax.parse(text), {}))
    assert caught.value.line == line


def test_only_the_first_mistakes_of_a_fragment_are_explained(tmp_path):
    (tmp_path / "Kconfig").write_text('config A\n\tbool "A"\n')
    with pytest.raises(InputError, match=r"and 80 more: CONFIG_B20 .* CONFIG_B99$") as caught:
        kconfig.verify(kconfig.parse(many(100, "CONFIG_B@=y"), "f"), "", [tmp_path / "Kconfig"])
    assert str(caught.value).count("has no option") == 20


def test_only_the_first_mistakes_of_the_manager_s_file_are_explained(tmp_path):
    (tmp_path / "f").write_text('host.budget = "1G"\n' + many(100, 'guests.g@.qmp = "s@"'))
    with pytest.raises(InputError, match=r"g19\.floor: .* required \(f:21\)\nand 80 more$"):
        config.load(tmp_path / "f")


def test_the_manual_has_the_limits_of_the_code():
    rows = (project.root() / "docs" / "limits.md").read_text().splitlines()
    for subject, limit in {
        "Size of a file": format_size(textfile.SIZE_LIMIT),
        "A pipe": f"{textfile.PIPE_WAIT_S} s",
        "Nesting": f"{tomlfile.MAX_DEPTH} levels",
        "A number": f"{tomlfile.MAX_DIGITS} digits",
        "A path": f"{settings.MAX_PATH_BYTES:,} bytes",
        "A sum of sizes": f"{settings.MAX_TERMS} terms",
        "A name": f"{tables.MAX_NAME_BYTES} bytes",
        "Setups": f"{loader.MAX_SETUPS:,}",
        "Repeats": f"{schema.MAX_REPEATS:,}",
        "Trials": f"{loader.MAX_TRIALS:,}",
        "Values": f"{expansion.MAX_VALUES:,}",
        "Text": format_size(expansion.MAX_TEXT),
        "Workloads": f"{expansion.MAX_WORKLOADS:,}",
        "Threads": f"{script.MAX_THREADS:,}",
        "Files": f"{script.MAX_ENTRIES:,}",
        "Flowops": f"{script.MAX_FLOWOPS:,}",
        "Variables": format_size(script.MAX_EXPANDED),
    }.items():
        assert any(row.startswith(f"| {subject} | {limit} |") for row in rows), subject
