"""The KUnit suites, on the debug kernel."""

import pytest

from pagecommons.proof import kunit

SUITES = {
    "cleancache_kunit": ["cleancache"],
    "doubledecker_kunit": ["doubledecker_directory", "doubledecker_policy"],
    "puma_kunit": ["puma_latency", "puma_ledger", "puma_placement", "puma_wire"],
}


@pytest.mark.parametrize("module", SUITES)
def test_kunit(hostile_guest, module):
    # There is one backend at a time, and the table's suite brings its own.
    hostile_guest.run("rmmod hostile")
    assert kunit.check(hostile_guest, module, *SUITES[module])


def test_every_kunit_module_is_run(debug_kernel):
    assert {path.stem for path in debug_kernel.modules.rglob("*_kunit.ko")} == set(SUITES)
