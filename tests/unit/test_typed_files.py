"""Files as people type, paste and save them: read as meant, or refused with the line and why."""

import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import textfile, tomlfile
from pagecommons.base.errors import InputError
from pagecommons.experiments import loader
from pagecommons.kernel import kconfig
from pagecommons.workloads.wml import script, syntax
from pagecommons.workloads.wml.syntax import WmlError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

WML = (Path(__file__).parent / "filebench" / "mine.f").read_text()
EXPERIMENT = """\
description = '''
[workloads.fio]
'''
[workloads.fio]
file_size = "1G"
duration = "1 s"
[variants.off]
guests.lender = {cpus = 1}
[[targets]]
variant = "off"
metric = "ops_per_s"
at_least = 1
[[targets]]
variant = "off"
metric = "latency_us"
at_most = 2
"""


@pytest.mark.parametrize(
    ("data", "line"),
    [
        (b"a\rb\r\xe9", 3),
        (b"\xef\xbb\xbfa\n\xe9", 2),
        ("\u010a\n".encode("utf-16") + b"\x00\xdc", 2),
        ("# a\n".encode("utf-16-le"), 1),
        ("# a\n".encode("utf-32"), 1),
        (b"a\n# cut off here" + bytes(100), 2),
    ],
    ids=["latin-1", "bom", "utf-16", "no-bom", "utf-32", "zeros"],
)
def test_what_is_not_text_is_refused_at_its_line(tmp_path, data, line):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=f"f:{line}: not valid text; save the file as UTF-8"):
        textfile.read(tmp_path / "f")


def test_a_stray_nul_matters_only_outside_a_comment(tmp_path):
    (tmp_path / "f").write_text("# why\0\nCONFIG_A=y")
    assert list(kconfig.load([tmp_path / "f"])) == ["A"]
    (tmp_path / "f").write_text("# why\nCONFIG_A=y\0")
    with pytest.raises(InputError, match="f:2: cannot read"):
        kconfig.load([tmp_path / "f"])


def test_joined_files_lose_each_bom(tmp_path):
    (tmp_path / "f").write_bytes("a\r\n".encode("utf-8-sig") * 2)
    assert textfile.read(tmp_path / "f") == "a\na\n"


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("a = \u201ex\u201c", "Use straight quotes"),
        ('a = "x\u201d', "Use straight quotes"),
        ("a = 1G # it\u2019s enough", "go in quotes"),
        ("a =\u00a01", r"a =\\xa01\n.*no-break space"),
        ("\u200ba = 1", "ZERO WIDTH SPACE"),
        ("a = \u20131", "EN DASH"),
        (r'a = "(\d+) rows"', "single quotes"),
        ("first = 2", "give each once"),
        ("a = True", "true or false"),
        ("a = 0,95", "no comma"),
        ("\x1b[32ma = 1", r"\\x1b\[32ma = 1"),
        ("a = [1,\n2,", r"line 2: a = \[1,\n.*not closed"),
        ('a = """x\nb = 1', 'line 2: a = """x\n.*not closed'),
    ],
)
def test_a_slip_in_toml_gets_its_own_advice(line, advice):
    with pytest.raises(InputError, match=advice) as caught:
        tomlfile.parse(Path("f"), f"first = 1\n{line}\n")
    assert "line 2" in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ('"1 s"', '"1"', 6),
        ('duration = "1 s"', "", 4),
        ("cpus = 1", "cpus = 0", 8),
        ("ops_per_s", "ops", 11),
        ("latency_us", "latency", 15),
        ("at_most = 2", "", 13),
    ],
)
def test_a_wrong_value_is_named_with_its_line(old, new, line):
    with pytest.raises(InputError, match=rf"\(f:{line}\)$"):
        loader.parse(Path("f"), EXPERIMENT.replace(old, new), "quick")


PIECES = [
    "a",
    "b",
    ".",
    " = ",
    "1",
    "\n",
    "[",
    "]",
    "{",
    "}",
    ",",
    "#",
    "\\",
    '"',
    "'",
    '"""',
    "'''",
]
QUOTED = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)
VALUES = QUOTED.map(json.dumps) | QUOTED.map('"""{}"""'.format) | QUOTED.map("'''{}'''".format)


@seeded
@given(st.lists(VALUES | QUOTED | VALUES.map("[\n{}, # ]\n]".format), min_size=1, max_size=3))
def test_toml_is_read_as_the_standard_says_and_each_key_is_found(values):
    statements = [f"key{number} = {value}\n" for number, value in enumerate(values)]
    text = "".join(statements)
    try:
        expected = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        with pytest.raises(InputError, match=r"line \d+"):
            tomlfile.parse(Path("f"), text)
        return
    assert tomlfile.parse(Path("f"), text) == expected
    for key in expected.keys() & {"key0", "key1", "key2"}:
        line = "".join(statements[: int(key[-1])]).count("\n") + 1
        assert tomlfile.Lines(Path("f"), text).of((key,)) == f" (f:{line})"


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("CONFIG_A=Y", "y"),
        ("CONFIG_A\u00a0=\u00a0m", "m"),
        ("\u200bCONFIG_A=y\u200b", "y"),
        ("CONFIG_A=\u201cquiet ro\u201d # why", '"quiet ro"'),
        ('CONFIG_A="\u201cx\u201d"', '"\u201cx\u201d"'),
        ("CONFIG_A=dead000000000000", "dead000000000000"),
        ("# CONFIG_A is NOT set.", "n"),
        ("#\u200b CONFIG_A is not set", "n"),
    ],
)
def test_an_option_whose_meaning_is_certain_is_read(line, value):
    assert kconfig.parse(line, "f") == {"A": kconfig.Option(value, "f:1")}


@pytest.mark.parametrize(
    "value", ["yes", "'x'", "-mine", "1,000", "16M", "\u20131", "\uff59", "y;"]
)
def test_a_value_that_kconfig_would_drop_is_refused_at_once(value):
    with pytest.raises(InputError, match="f:2: cannot read the value"):
        kconfig.parse(f"\nCONFIG_A={value}", "f")


@pytest.mark.parametrize(
    ("line", "warnings"),
    [
        ("# CONFIG_A not set", 1),
        ("# CONFIG_A is not set (too slow)", 1),
        ("# CONFIG_A is unset", 1),
        ('CONFIG_B="quiet\u00a0ro"', 1),
        ("# # CONFIG_A is not set", 0),
        ("# CONFIG_A is set by the base", 0),
    ],
)
def test_a_doubtful_line_is_warned_of_once(line, warnings, tmp_path, capsys):
    for _ in range(2):
        assert "A" not in kconfig.parse(line, str(tmp_path))
    assert capsys.readouterr().err.count(f"warning: {tmp_path}:1: ") == warnings


def meaning(text):
    return script.interpret(syntax.parse(text), {})


def test_wml_takes_typographic_quotes_and_invisible_spaces():
    typed = WML.replace('"/var/lib/table"', "\u201c/var/lib/table\u201d").replace(",", ",\u200b")
    assert meaning(typed) == meaning(WML)
    assert syntax.parse("system \u201csync; ls\u201d")[0].arguments == ("sync; ls",)


@pytest.mark.parametrize("before", ['echo "ready"', "create files", "set mode quit timeout"])
def test_a_command_later_on_a_line_is_not_lost(before):
    found = meaning(WML.replace("run 2", f"{before} set $count=400 run 7"))
    assert (found.filesets[0].entries, found.seconds) == (400, 7)


def test_bare_words_of_an_echo_are_no_commands():
    assert meaning(WML.replace("run 2", "echo now run 7\nrun 2")).seconds == 2


@pytest.mark.parametrize(
    ("old", "new", "line", "complaint"),
    [
        ('table",', "table\u201d,", 10, "a quotation mark is not closed"),
        ("prealloc,reuse", "prealloc reuse", 10, "expected a comma before 'reuse'"),
        ("run 2", "Run 2", 38, "unknown command 'Run'. Did you mean 'run'"),
        ("# A user", "```\n# A user", 1, "unknown command '```'"),
        ("$block=4k", "$block=4 KiB", 5, "unknown command 'KiB'"),
    ],
)
def test_a_slip_in_wml_is_not_blamed_on_the_engine(old, new, line, complaint):
    with pytest.raises(WmlError, match=complaint) as caught:
        meaning(WML.replace(old, new))
    assert caught.value.line == line
