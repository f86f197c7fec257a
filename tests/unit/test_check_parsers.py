"""What `patches.check` reads: Kconfig's dependencies, and the compilers' complaints."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import PagecommonsError
from pagecommons.kernel import diagnostics
from pagecommons.kernel.dependencies import Symbols

KCONFIG = {
    "Kconfig": """\
config 64BIT
	bool "64-bit" if "$(ARCH)" = "x86"
	default "$(ARCH)" != "i386"
config X86_64
	def_bool y
	depends on 64BIT  # and not on COMMENT
config MMU
	def_bool y
config SMP
	bool "SMP"
	help
\t  This text
\t  depends on NOTHING

\t  if it is read as help.
config PROC
	bool "proc"
config SYSCTL
	bool
config PROC_SYSCTL
	bool "sysctl"
	depends on PROC
	select SYSCTL
menu "Virtualisation"
	depends on X86_64
source "arch/$(SRCARCH)/Kconfig"
endmenu
config EITHER
	bool "either"
	depends on ((PROC && SMP) || \\
		X86_64) && MMU && !SMP && $(cc-option,-fA || B)
config TUNABLE
	bool "tunable"
	depends on SYSCTL
config LOOP
	bool "loop"
	depends on LOOP || ARM
""",
    "arch/x86/Kconfig": """\
if SMP
config KVM
	tristate "KVM"
endif
config INTEL
	tristate "Intel"
	depends on KVM
config KVM_X86
	def_tristate KVM if (INTEL != n || AMD != n)
""",
    "arch/arm/Kconfig": "config ARM\n\tdef_bool y\n",
}


def symbols(files):
    return Symbols({name: text.split("\n") for name, text in files.items()})


@pytest.mark.parametrize(
    ("name", "needs"),
    [
        ("SMP", "SMP"),
        ("EITHER", "64BIT EITHER"),
        ("TUNABLE", "PROC PROC_SYSCTL TUNABLE"),
        ("KVM", "64BIT KVM SMP"),
        ("KVM_X86", "64BIT INTEL KVM SMP"),
    ],
)
def test_what_a_symbol_needs(name, needs):
    assert symbols(KCONFIG).needs(name) == needs.split()


def test_symbols_that_cannot_be_chosen():
    known = symbols(KCONFIG)
    assert [name for name in ("SYSCTL", "X86_64", "SMP") if known.only_selected(name)] == ["SYSCTL"]
    with pytest.raises(PagecommonsError, match="no configuration for x86 that has CONFIG_LOOP"):
        known.needs("LOOP")


WORDS = 'config menu endmenu if endif source "Kconfig" depends on select bool def_bool help A B'


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.sampled_from([*WORDS.split(), *"()!=y\n\n\n\n\t#\\", "&&", "||"]), max_size=40))
def test_any_kconfig_gives_an_answer_or_an_error(words):
    known = symbols({"Kconfig": 'config A\n\tbool "a"\n' + " ".join(words)})
    try:
        needs = known.needs("A")
    except PagecommonsError as error:
        assert "CONFIG_A" in str(error)
    else:
        assert set(needs) <= set(words) | {"A"}


OUTPUT = """\
  CALL    scripts/checksyscalls.sh
  CC      mm/a.o
In file included from mm/a.c:3:
In function 'copy',
    inlined from 'ours' at mm/a.c:40:2:
include/linux/string.h:9:5: warning: too long [-Wstringop-overflow=]
    9 |     memcpy(a, b, n);
      |     ^~~~~~
include/linux/bits.h:2:1: warning: shift is negative
mm/x/../b.h:7:2: note: in expansion of macro 'BIT'
mm/a.c:1:1: note: declared here
  CHECK   mm/a.c
mm/a.c: note: in included file (through include/linux/mm.h):
include/linux/slab.h:5:9: error: bad constant expression
mm/a.c:12: warning: Function parameter 'x' not described in 'f'
  AR      mm/built-in.a
ar: warning: not about an object
  CC [M]  module/quiet.o
make[2]: *** [Makefile:1: all] Error 2
"""


def test_complaints_and_the_places_that_they_blame():
    said = diagnostics.by_object(OUTPUT)
    assert list(said) == ["mm/a.o", "module/quiet.o"]
    assert [diagnostics.checked(text) for text in said.values()] == [True, False]
    found = list(diagnostics.parse(said["mm/a.o"]))
    assert [(each.blinding, each.places) for each in found] == [
        (False, [("include/linux/string.h", 9), ("mm/a.c", 40)]),
        (False, [("include/linux/bits.h", 2), ("mm/b.h", 7)]),
        (True, [("include/linux/slab.h", 5)]),
        (False, [("mm/a.c", 12)]),
    ]
    assert found[0].text.endswith("^~~~~~")


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.sampled_from(OUTPUT.splitlines())))
def test_no_complaint_is_lost_among_other_lines(lines):
    complaints = [line for line in lines if ": warning: " in line or ": error: " in line]
    found = [each.text.partition("\n")[0] for each in diagnostics.parse("\n".join(lines))]
    assert found == [line for line in complaints if not line.startswith("ar:")]
