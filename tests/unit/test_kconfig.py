"""Configuration fragments, and the reasons for which Kconfig drops an option."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError
from pagecommons.kernel import kconfig, series

quick = settings(derandomize=True, database=None, max_examples=60, deadline=None)

DEFINITIONS = """\
config NET
\tbool "Networking"

menuconfig WLAN
\tbool "Wireless LAN"
\tselect WIRELESS
\thelp
\t  It depends on nothing much.

config WIRELESS
\tbool "Wireless"

config HIDDEN
\tbool

config NR_CPUS
\tint "CPUs"

config IPV6
\ttristate "IPv6"
\tdepends on NET && \\
\t\tINET

if NET
config UNIX
\tbool "Unix sockets"
endif
"""
CONFIG = "CONFIG_WLAN=y\nCONFIG_WIRELESS=y\nCONFIG_NR_CPUS=8\n# CONFIG_NET is not set\n"


@pytest.fixture
def verify(tmp_path):
    (tmp_path / "Kconfig").write_text(DEFINITIONS)
    return lambda text: kconfig.verify(kconfig.parse(text, "f"), CONFIG, [tmp_path / "Kconfig"])


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("CONFIG_WIRELES=y", "Did you mean 'CONFIG_WIRELESS'?"),
        ("CONFIG_wlan=y", "Did you mean 'CONFIG_WLAN'?"),
        ("# CONFIG_IPV7 is not set", "Did you mean 'CONFIG_IPV6'?"),
        ("CONFIG_ZZZZZZ=y", "no option CONFIG_ZZZZZZ"),
        ("CONFIG_IPV6=y", "depends on NET && INET (NET=n, INET=n)"),
        ("CONFIG_UNIX=y", "`if` block"),
        ("CONFIG_HIDDEN=y", "no prompt"),
        ("CONFIG_NR_CPUS=99999", "became 8"),
        ("CONFIG_WIRELESS=n", "selected by WLAN"),
    ],
)
def test_a_dropped_option_is_explained(verify, line, reason):
    with pytest.raises(InputError, match="f:3: ") as caught:
        verify(f"CONFIG_WLAN=y\n# CONFIG_UNIX is not set\n{line}\n")
    assert reason in str(caught.value)
    assert len(str(caught.value).splitlines()) == 2


@pytest.mark.parametrize(
    "line", ["KASAN=y", "CONFIG_KASAN", "CONFIG_KASAN=", 'CONFIG_A="open', "CONFIG_A is not set"]
)
def test_a_line_that_kconfig_would_skip_is_refused(line):
    with pytest.raises(InputError, match="f:2: cannot read"):
        kconfig.parse(f"# A comment\n{line}", "f")


def test_a_later_fragment_wins(tmp_path):
    (tmp_path / "a").write_text("CONFIG_A=y\nCONFIG_B = m  # why\n")
    (tmp_path / "b").write_text("# CONFIG_A is not set")
    options = kconfig.load([tmp_path / "a", tmp_path / "b"])
    assert kconfig.render(options) == "# CONFIG_A is not set\nCONFIG_B=m\n"


@quick
@given(
    st.dictionaries(
        st.text("ABZ019_", min_size=1),
        st.sampled_from(["y", "m", "n", "-1", "0x1F", '""', '"a # \\" b=c"']),
    )
)
def test_options_survive_rendering(values):
    text = kconfig.render({name: kconfig.Option(value, "") for name, value in values.items()})
    assert {name: option.value for name, option in kconfig.parse(text, "f").items()} == values


@quick
@given(st.lists(st.sampled_from(["CONFIG_", "A", "=", "y", "#", " ", '"', "\\", "\n", "\0", "é"])))
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(InputError):
        text = kconfig.render(kconfig.parse("".join(pieces), "f"))
        assert kconfig.render(kconfig.parse(text, "f")) == text


@quick
@given(st.lists(st.text("ab0-.", min_size=1)), st.sampled_from(["", " ", " # why", "\n", "\n#x"]))
def test_a_series_file_may_have_comments_and_blank_lines(names, noise):
    text = "".join(f"{name}{noise}\n" for name in names)
    assert [name for _, name in series.parse(text)] == names


@pytest.mark.parametrize(
    "line",
    [
        "#CONFIG_A is not set",
        "# CONFIG_A\tis  not set",
        "#\u00a0CONFIG_A\u00a0is\u00a0not\u00a0set",
        "# CONFIG_A is not set  # why",
    ],
)
def test_an_option_is_unset_however_that_is_spaced(line):
    assert kconfig.render(kconfig.parse(line, "mine")) == "# CONFIG_A is not set\n"
