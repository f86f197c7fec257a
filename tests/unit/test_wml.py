"""Filebench's workload files: what they mean, and what is refused when an experiment is loaded."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.experiments import loader
from pagecommons.workloads.wml import dialect, plan, profiles, script, syntax
from pagecommons.workloads.wml.binary import Binary
from pagecommons.workloads.wml.syntax import WmlError

SAVED = Path(__file__).parent / "filebench"
MINE, BEYOND = ((SAVED / name).read_text() for name in ("mine.f", "beyond.f"))
NEW, OLD = (Binary(Path("filebench"), "", old, ()) for old in (False, True))
ELF = b"\x7fELF\x02\x01" + bytes(12) + b"\x3e\x00"

seeded = settings(derandomize=True, database=None, deadline=None)


def meaning(text):
    return script.interpret(syntax.parse(text), {})


def compiled(text):
    return plan.compile_plan(meaning(text))


@pytest.fixture
def load(tmp_path):
    """Return a function that loads an experiment, with a workload file beside it."""

    def load(keys='file = "mine.f"', wml=MINE):
        (tmp_path / "mine.f").write_bytes(wml if isinstance(wml, bytes) else wml.encode())
        head = 'topology = "single"\nguests.guest.memory = "128 MiB"\n[workloads.filebench]\n'
        (tmp_path / "mine.toml").write_text(head + keys)
        return loader.load(tmp_path / "mine.toml", "quick").setups[0].workload.settings

    return load


def test_a_users_file(load):
    workload = load()
    assert workload.data_size == 150 * 8 * KIB + MIB
    assert workload.about == {"engine": "built-in"}
    assert workload.starts_cold
    assert {"statfile_pct", "latency_p99_us"} <= workload.declared.keys()
    assert meaning(MINE).seconds == 2
    assert {script.kind_of(flowop) for flowop in meaning(MINE).flowops} == set(plan.FLOWOPS)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + MINE.encode(),
        MINE.replace("\n", "\r\n").encode(),
        MINE.encode("utf-16"),
        MINE.partition("\n")[2].replace(",", " , # and\n\t").replace("=", " = ").encode(),
        MINE.replace("4k", "4K").replace("size=1m", "filesize=1048576").encode(),
    ],
    ids=["bom", "crlf", "utf-16", "spaced", "respelt"],
)
def test_other_spellings_read_the_same(load, saved):
    assert load(wml=saved)._engine.plan == compiled(MINE)


def test_the_last_value_of_a_variable_holds_everywhere():
    late = MINE.replace("run 2", "set $count=400\nrun 2")
    assert meaning(late).filesets[0].entries == 400


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ("count = 400", 300 * 8 * KIB),
        ('"$count" = "2k"', 1536 * 8 * KIB),
        ('sizes = "0.5 x RAM"', 150 * 64 * MIB),
        ('sizes = "16 KiB"', 150 * 16 * KIB),
        ('sizes = "cvar(type=cvar-uniform,parameters=lower:1000;upper:3000)"', 150 * 2000),
        ('sizes = "randvar(type=gamma,min=1k,mean=3k)"', 150 * 3 * KIB),
    ],
)
def test_variables_are_overridden(load, variables, size):
    assert load(f'file = "mine.f"\nvariables.{variables}').data_size == size + MIB


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "flowop delay",
            "flowop hog",
            ":33: the built-in engine does not support the flowop 'hog'",
        ),
        ("run 2", 'system "sync"', ":38: .* not support the command 'system'"),
        ("run 2", "set mode quit alldone", ":38: .* the command 'set mode quit alldone'"),
        ("random,iters", "opennext,iters", ":29: .* not support the attribute 'opennext'"),
        ("dirwidth=6", "dirwidth=6,\nleafdirs=3", ":10: .* the attribute 'leafdirs'"),
        ("cvar-gamma", "cvar-weibull", ":4: cvar: type 'cvar-weibull' is not supported"),
        ("iters=4", "iters=$sizes", ":29: flowop read: iters cannot be a random variable"),
        ("flowop fsync", "flowop fsink", ":31: unknown flowop 'fsink'. Did you mean 'fsync'"),
        ("memsize=", "memsise=", ":14: thread has no attribute 'memsise'. Did you mean 'memsize'"),
        ("entries=$count", "entries=$cont", r":9: \$cont is not set. Did you mean 'count'"),
        ("peek,filesetname=notes", "peek,filesetname=note", ":23: .* 'note' is not defined"),
        (" name=table", " name=notes", ":10: define file: name 'notes' is taken"),
        (" name=table", " name=../table", ":10: define file: name must be a letter"),
        ("size=1m", "size=1.5m", ":10: '1.5m' is not a number"),
        ("prealloc=75", "prealloc=101", ":9: .* prealloc must be a number from 0 to 100"),
        ("mean:8192", "mean:8k", ":4: cvar: parameters need a plain number for mean"),
        ("new,filesetname", "new filesetname", ":16: expected a comma, not 'filesetname'"),
        ("  }\n}", "  }", ":36: expected 'thread' or '}', not 'echo'"),
        ('notes"', "notes", ":37: a quotation mark is not closed"),
        ("run 2", "run 2\nset $count=1", ":39: 'set' has no effect after 'run'"),
        ("run 2", "run soon", ":38: run takes a number of seconds"),
        ("filed,fd=1", "filed,fd=2", ":18: flowop closefile: fd 2 is not open"),
        ("flowop closefile name=return", "flowop fsync name=r", ":16: .* fd 1 is still open"),
        ("shred,filesetname=notes", "shred", ":24: flowop deletefile: it names no file"),
        ("readwholefile name=study", "deletefile name=d", ":21: .* an fd that is still open"),
        ("prealloc,reuse", "prealloc,readonly", ":30: flowop write: 'table' is readonly"),
        ("memsize=256k", "memsize=1k", ":17: .* iosize is more than the thread's memsize"),
        ("memsize=256k", "memsize=50m", ":14: thread: memsize comes to 150 MiB .* has 128 MiB"),
        ("target=new", "target=lookup", ":25: .* 'lookup' is not a flowop of this thread"),
        ("instances=3", "instances=2k", ": it has 2049 threads"),
        (MINE, "", ": it needs a file or a fileset"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_named_with_its_line(load, old, new, complaint):
    assert MINE.count(old) == 1
    with pytest.raises(InputError, match=rf"workloads\.filebench\.file: \S+/mine\.f{complaint}"):
        load(wml=MINE.replace(old, new))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("", "needs a file, or a profile: randomread"),
        ('profile = "webserver"', "needs a size"),
        ('profile = "mail"\nsize = "1g"', "Did you mean 'varmail'"),
        ('profile = "varmail"\nfile = "mine.f"', "file: cannot go with a profile"),
        ('profile = "varmail"\nsize = "1m"\nthreads = 64', "size: must be 4 MiB or more"),
        ('profile = "randomread"\nsize = "1g"\nfile_size = "4k"', "file_size: has no meaning"),
        ('profile = "randomread"\nsize = "1g"\nvariables.iosize = 0', "iosize must be a number"),
        ('file = "mine.f"\nthreads = 2', "threads: is for profiles"),
        ('file = "absent.f"', "absent.f: No such file"),
        ('file = "mine.f"\nvariables.cuont = 1', r"no \$cuont. Did you mean 'count'"),
        ('file = "mine.f"\nvariables.count = "2 x ROM"', "variables: count: no memory size"),
        ('file = "mine.f"\nprogram = "absent"', "program: .*absent: No such file"),
        ('file = "mine.f"\nprogram = "."', "is not a file"),
        ('file = "mine.f"\nprogram = "mine.f"', "is not a compiled program"),
        ('file = "mine.f"\nprogram = "/bin/sh"', "/bin/sh is not "),
    ],
)
def test_wrong_keys(load, keys, complaint):
    with pytest.raises(InputError, match=complaint):
        load(keys)


def test_the_real_program_is_named_and_runs_more(load, tmp_path):
    keys = 'file = "mine.f"\nprogram = "filebench"'
    (tmp_path / "filebench").write_bytes(ELF + b"IO Summary: NO VALID RESULTS")
    first = load(keys, BEYOND)
    assert first.data_size == 100 * (0.75 * 2 + 0.25 * 12) * KIB
    assert first.about["engine"] == "filebench"
    (tmp_path / "filebench").write_bytes(ELF + b"IO Summary: ms latency NO VALID RESULTS")
    second = load(keys, BEYOND)
    assert first.about != second.about and first.data_key != second.data_key
    assert (first._engine.binary.old, second._engine.binary.old) == (False, True)


@pytest.mark.parametrize("name", profiles.PROFILES)
def test_each_profile_has_its_size_and_threads_on_every_engine(load, name):
    workload = load(f'profile = "{name}"\nsize = "2 x RAM"\nthreads = 5')
    assert workload.working_set == pytest.approx(256 * MIB, rel=0.001)
    assert (workload.data_size + workload.scratch_size) < 2 * GIB
    found = workload._engine.script
    assert max(count for _, count in found.threads) == 5
    for binary in (NEW, OLD):
        again = meaning(dialect.translate(found, binary))
        assert again.filesets == found.filesets
        assert [op.name for op in again.flowops] == [op.name for op in found.flowops]


def test_only_what_shapes_the_data_is_in_its_key(load):
    def key(keys):
        return load(f'profile = "webserver"\n{keys}').data_key

    assert key('size = "1g"') == key('size = "1g"\nthreads = 2\nduration = "1 s"')
    assert len({key('size = "1g"'), key('size = "2g"'), key('size = "1g"\nfile_size = "8k"')}) == 3


@pytest.mark.parametrize("binary", [NEW, OLD], ids=["1.5", "1.4.9"])
def test_the_real_program_gets_the_same_lines_and_no_path_of_the_users(binary):
    text = dialect.translate(meaning(MINE), binary)
    assert re.findall(r"path=([^,\s]+)", text) == [dialect.DATA] * 2
    assert "cvar" not in text and "run" not in text
    assert ("define randvar" in text) == binary.old
    assert text.count("reuse") == (1 if binary.old else 2)
    assert compiled(text) == compiled(MINE)
    assert [op.line for op in meaning(text).flowops] == [op.line for op in meaning(MINE).flowops]


@pytest.mark.parametrize(
    ("old", "new", "line", "complaint"),
    [
        ("gamma:1.5", "gamma:1.5,max=1m", 4, "needs libcvar-gamma.so"),
        ("name=think", "name=sleep", 33, "a word that Filebench reserves"),
        ("name=think", "name=peek", 33, "another kind of flowop"),
        ("run 2", "define flowop name=f,$a {flowop fsync name=s}", 38, r"\$a is a parameter"),
        ("filed,fd=1", "filed,fd=2", 18, "fd 2 is not open"),
        ("run 2", "stats snap", 38, "'stats' is not supported"),
        ("run 2", 'system "ls $nothing"', 38, r"\$nothing is not set"),
    ],
)
def test_what_the_real_program_cannot_run_is_refused(old, new, line, complaint):
    with pytest.raises(WmlError, match=complaint) as caught:
        dialect.translate(meaning(MINE.replace(old, new)), NEW)
    assert caught.value.line == line


def test_a_system_command_finds_the_files():
    text = dialect.translate(meaning(MINE.replace("run 2", 'system "du $dir $count"')), NEW)
    assert f'system "du {dialect.DATA} 200"' in text


PIECES = re.findall(r"[\w$.:;/-]+|\s+|.", MINE + BEYOND)
ODD = ["0", "-1", "9" * 30, "true", '"', '""', "{", "{{1}}", "$sizes", "define", "²", "\0", ""]


@settings(seeded, max_examples=120)
@given(st.sampled_from([MINE, BEYOND]), st.data())
def test_a_damaged_file_gives_a_message_or_a_translation(text, data):
    pieces = re.findall(r"[\w$.:;/-]+|\s+|.", text)
    for _ in range(data.draw(st.integers(1, 2))):
        place = data.draw(st.integers(0, len(pieces) - 1))
        pieces[place] = data.draw(st.sampled_from(ODD) | st.sampled_from(PIECES))
    for translate in (plan.compile_plan, lambda found: dialect.translate(found, NEW)):
        try:
            assert translate(meaning("".join(pieces))).endswith("\n")
        except WmlError as error:
            assert error.line is None or 1 <= error.line <= "".join(pieces).count("\n") + 1


@seeded
@given(st.text('{}()=,"#$ \nab1k') | st.text())
def test_any_text_gives_a_message_or_commands(text):
    with suppress(WmlError):
        assert all(command.name for command in syntax.parse(text))


@seeded
@given(st.integers(0, 10**9), st.sampled_from(["", "k", "M", "g"]))
def test_units_are_binary(number, unit):
    assert syntax.parse_value(f"{number}{unit}") == number * 1024 ** ["", "k", "M", "g"].index(unit)
