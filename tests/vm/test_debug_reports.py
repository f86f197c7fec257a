"""Real KASAN and lockdep reports from a reloaded module, and gdb, on the debug kernel.

The guest is the tests' own: each of those checkers reports once, and then falls silent.
"""

import os
import re

import pytest

from support.user import Developer, gdb_words

MAIN = "module/puma/main.c"
LICENCE = 'MODULE_LICENSE("GPL");'
FAULTS = """
static DEFINE_MUTEX(one);
static DEFINE_MUTEX(other);

static int misbehave(const char *value, const struct kernel_param *param)
{
	char *freed = kmalloc(8, GFP_KERNEL); /* allocation */

	mutex_lock(&one);
	mutex_lock(&other);
	mutex_unlock(&one);
	mutex_lock(&one); /* inversion */
	mutex_unlock(&one);
	mutex_unlock(&other);

	kfree(freed); /* release */
	OPTIMIZER_HIDE_VAR(freed);
	return !READ_ONCE(*freed) ? -EIO : -EINVAL; /* use */
}
module_param_call(misbehave, misbehave, NULL, NULL, 0200);
"""


@pytest.fixture(scope="module")
def developer(debug_kernel, image, tmp_path_factory):
    accelerator = os.environ.get("PAGECOMMONS_TEST_ACCEL") or "auto"
    someone = Developer(debug_kernel.flavour, accelerator, tmp_path_factory.mktemp("reports"))
    try:
        someone.run(*someone.boot, "--topology", "single", "exec", "--cmd", "modprobe puma")
        someone.edit(MAIN, LICENCE, LICENCE + FAULTS)
        someone.run("reload")
        yield someone
    finally:
        someone.run("halt")


@pytest.mark.thorough
def test_gdb_has_types_sources_and_the_kernels_scripts(developer):
    commands = ("print puma_settings", "print *root_attr_strategy.ca_name@8")
    commands += ("list misbehave", "list kswapd", "lx-lsmod", "lx-ps")
    out = developer.run("gdb", *gdb_words(*commands))[0].decode()
    assert re.search(r"\$1 = \{exclusive = false, get_timeout_ms = [1-9]", out)
    # A static variable, which gdb places by its section.
    assert '$2 = "strategy"' in out
    assert "/* allocation */" in out
    assert "static int kswapd(void *p)" in out
    assert re.search(r"^0x\w+ puma ", out, re.MULTILINE)
    assert re.search(r" \d+ +kswapd0$", out, re.MULTILINE)


def test_reports_keep_their_lines_after_the_module_has_changed(developer):
    marks = ("inversion", "use", "allocation", "release")
    lines = [developer.line_of(MAIN, f"/* {mark} */") for mark in marks]
    inversion, use, allocation, release = (rf"[( ]{line}\)" for line in lines)
    reports = re.compile(
        rf"circular locking.* at: misbehave\S+ \[puma\] \({lines[0]}\)"
        rf".*\(kernel/locking/lockdep\.c:\d+.*{inversion}"
        rf".*KASAN: slab-use-after-free in misbehave[^\n]*{use}"
        rf".*Allocated by.*{allocation}.*Freed by.*{release}",
        re.DOTALL,
    )
    provoke = "echo 1 >/sys/module/puma/parameters/misbehave"
    assert reports.search(developer.run("exec", "--cmd", provoke, status=1)[1].decode())

    developer.edit(MAIN, FAULTS, "")
    assert reports.search(developer.run("reload", "console")[0].decode())
