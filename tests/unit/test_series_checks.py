"""`patches.check --each`, `--warnings` and `--symbols`, on a tiny kernel with planted faults."""

import os

import pytest
from invoke.context import Context

from pagecommons.base.errors import InputError
from pagecommons.kernel import checks
from pagecommons.kernel.checks import CheckError, Checks
from pagecommons.tasks import patches
from support import tiny_kbuild
from support.tiny_kbuild import BASE, BUILD, SERIES, compiled, write_series
from support.tiny_kernel import FILES, append, write

USER = "int peek(int __user *at);\nint peek(int __user *at) { return *at; }\n"
LAST_AND_OURS = [BASE["mm/vmscan.c"].splitlines()[-1], *USER.splitlines()]
UNUSED = "int idle(void);\nint idle(void) { int unused; return 0; }\n"


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return tiny_kbuild.set_up(tmp_path, monkeypatch)


def faults(check):
    with pytest.raises(CheckError) as raised:
        getattr(Checks(), check)()
    return str(raised.value)


def test_a_sound_series_passes_and_only_changes_are_compiled_again(tiny, capsys):
    patches.check(Context())
    assert not (tiny.cache / "kernel-workspaces").exists()
    patches.check(Context(), all=True)
    said = capsys.readouterr().err
    assert "each of 3 patches" in said
    assert "find nothing on our lines in 4 files" in said
    assert "each of 2 symbols alone" in said
    compiled(tiny)

    configs = tiny.cache.glob("kernel-workspaces/check-symbols-*/*/objects/.config")
    on = {path.parts[-3]: path.read_text().replace("CONFIG_", "").split() for path in configs}
    assert on == {
        "none": [],
        "LENDING": ["LENDING=y"],
        "CLEANCACHE": ["CLEANCACHE=y", "HELPER=y", "SYSFS=y"],
        "hooks": ["EXT4=y", "MODULES=y", "SYSFS=y"],
    }

    write_series(tiny, *SERIES, {"mm/helper.c": "/* More. */\n"})
    checks.run(["each", "warnings", "symbols"])
    assert compiled(tiny) == ["helper.c"] * 3


def test_each_finds_what_a_later_patch_mends(tiny):
    early = {"mm/cache.c": '#include "late.h"\n'}
    lonely = {"mm/helper.c": "static void lonely(void) {}\n"}
    mended = {"mm/late.h": "/* At last. */\n", "mm/helper.c": "void (*kept)(void) = lonely;\n"}
    write_series(tiny, *SERIES, early, lonely, mended)
    first, second = faults("each").split("\n\n")
    assert first.startswith("after 4.patch:")
    assert "mm/cache.c:4:10: fatal error: late.h" in first
    assert second.startswith("after 5.patch:\nmm/helper.c:3:13: warning: 'lonely' defined but not")


def test_each_lets_nothing_pass_unbuilt(tiny):
    unbuilt = ({"fs/fuse.c": "int more;\n"}, {"include/linux/fuse.h": "extern int more;\n"})
    write_series(tiny, *SERIES, *unbuilt, {"include/linux/kobject.h": "not C;\n"})
    file, header, indirect = faults("each").split("\n\n")
    assert "does not build fs/fuse.c; switch on what it needs in" in file
    assert "no user of include/linux/fuse.h" in header
    assert "include/linux/kobject.h:2:1: error" in indirect

    write_series(tiny, *SERIES, *unbuilt)
    append(tiny.patches / "configs/check.config", "CONFIG_FUSE=y\n")
    assert "5 patches" in Checks().each()


def test_warnings_on_our_lines_fail_until_they_are_mended(tiny):
    header = "static inline int shared(void) { int unused; return 0; }\n"
    planted = {"mm/cache.c": USER, "mm/vmscan.c": UNUSED, "include/linux/cache.h": header}
    write_series(tiny, *SERIES, planted)
    append(tiny.root / "module/one.c", USER)
    found = faults("warnings")
    warnings = sorted(line for line in found.splitlines() if " warning: " in line)
    assert [line.split(":")[:2] for line in warnings] == [
        ["include/linux/cache.h", "6"],
        ["mm/cache.c", "5"],
        ["mm/vmscan.c", "7"],
        ["module/one.c", "3"],
    ]
    assert "dereference of noderef expression" in warnings[1]
    assert "unused variable" in warnings[2]

    compiled(tiny)
    assert faults("warnings") == found
    assert compiled(tiny) == []
    # As after a kill between a make and the note of what it said.
    next(tiny.cache.glob("kernel-workspaces/*/all/said.json")).unlink()
    assert faults("warnings") == found

    write_series(tiny, *SERIES)
    write(tiny.root / "module", {"one.c": "#include <linux/mm.h>\n"})
    assert "find nothing" in Checks().warnings()


def test_a_guard_is_no_imbalance_but_a_forgotten_unlock_is(tiny):
    locks = """\
#include <linux/cleanup.h>
typedef int class_spin_t;
__DEFINE_LOCK_GUARD_1(spin, int, __context__(l, 1))
void guarded(int *lock), forgetful(int *lock);
void guarded(int *lock) { class_spin_constructor(lock); }
void forgetful(int *lock) { __context__(lock, 1); }
"""
    append(tiny.root / "module/one.c", locks)
    (found,) = faults("warnings").splitlines()
    assert "context imbalance in 'forgetful'" in found


def test_a_type_error_in_linuxs_lines_neither_fails_nor_hides_ours(tiny):
    theirs = "static int same(int __user *a, int *b) { return a == b; }\nvoid *kept = same;\n"
    tiny.pack(BASE | {"mm/vmscan.c": BASE["mm/vmscan.c"].replace("\n", f"\n{theirs}", 1)})
    hunk = "--- a/mm/vmscan.c\n+++ b/mm/vmscan.c\n@@ -4 +4,3 @@\n"
    hunk += "".join(f"{sign}{line}\n" for sign, line in zip(" ++", LAST_AND_OURS, strict=True))
    write_series(tiny, *SERIES[:2])
    append(tiny.patches / "2.patch", hunk)
    (found,) = faults("warnings").splitlines()
    assert found.startswith("mm/vmscan.c:6:")
    (log,) = tiny.cache.glob("kernel-workspaces/*/all/build.log")
    assert "error: incompatible types in comparison" in log.read_text()


@pytest.mark.parametrize(
    ("file", "message"),
    [("two.c", "does not build module/two.c"), ("two.h", "nothing includes module/two.h")],
)
def test_warnings_cover_all_of_module(tiny, file, message):
    write(tiny.root / "module", {file: "extern int two;\n"})
    assert message in faults("warnings")


def test_a_sparse_that_says_nothing_is_not_believed(tiny, monkeypatch):
    (write(tiny.top / "bin", {"sparse": "#!/bin/sh\n"}) / "sparse").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tiny.top / 'bin'}:{os.environ['PATH']}")
    assert "sparse missed a fault that was planted" in faults("warnings")


def test_a_file_that_sparse_skips_or_cannot_parse_fails(tiny):
    skipping = BUILD.replace("$(if $(C),", "$(if $(and $(C),$(filter-out %/helper.o,$@)),")
    unparsed = "#ifdef __CHECKER__\nnewer syntax here;\n#endif\n"
    tiny.pack(BASE | {"build.mk": skipping, "fs/ext4.c": unparsed + BASE["fs/ext4.c"]})
    hunk = "--- a/fs/ext4.c\n+++ b/fs/ext4.c\n@@ -4 +4,2 @@\n int ext4;\n+extern int ours;\n"
    append(tiny.patches / "3.patch", hunk)
    found = faults("warnings")
    assert "Kbuild did not run sparse on mm/helper.c" in found
    assert "fs/ext4.c:2:" in found


def test_symbols_finds_a_missing_dependency_and_a_missing_stub(tiny):
    lending = {
        "Kbuild": "obj-$(CONFIG_LENDING) += mm/lending.o\n",
        "mm/lending.c": "#include <linux/mm.h>\nint lend(void) { return sysfs(); }\n",
        "include/linux/cache.h": "#ifdef CONFIG_CLEANCACHE\nextern int helper;\n#endif\n",
        "fs/ext4.c": "#include <linux/cache.h>\nint *hook4 = &helper;\n",
    }
    write_series(tiny, *SERIES, lending)
    alone, none = faults("symbols").split("\n\n")
    assert alone.startswith("with CONFIG_LENDING alone:")
    assert "undefined reference to `sysfs'" in alone
    assert none.startswith("with none of our symbols, in the full configuration:")
    assert "'helper' undeclared" in none


def test_symbols_that_prove_nothing_fail(tiny):
    idle = {
        "Kconfig": "config ORPHAN\n\tbool\n",
        "Kbuild": "obj-$(and $(CONFIG_EXT4),$(CONFIG_LENDING)) += mm/lending.o\n",
        "mm/lending.c": "int lend;\n",
    }
    write_series(tiny, *SERIES, idle)
    found = faults("symbols")
    assert "none of these kernels has CONFIG_ORPHAN" in found
    assert "none of these kernels has mm/lending.c" in found


def test_one_failing_check_does_not_stop_the_next(tiny):
    write_series(tiny, *SERIES, {"mm/cache.c": "not C;\n"})
    with pytest.raises(CheckError, match=r"(?s)--warnings fails.*--each fails"):
        checks.run(["warnings", "each"])


def test_a_source_that_carries_the_series_is_refused(tiny):
    created = {path: "\n" for patch in SERIES for path in patch if path not in BASE}
    carrier = write(tiny.top / "carrier", FILES | BASE | created)
    with pytest.raises(InputError, match="carries the series"):
        Checks(carrier)
