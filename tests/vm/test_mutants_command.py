"""`mutants`, in short: real mutants are caught, and every guard has a test marked for it."""

import sys

from pagecommons.base import process, project


def test_mutants_are_caught_and_every_guard_is_marked(debug_kernel, image):
    """The command fails, whichever guards it is given, if a mark names one that does not exist."""
    argv = [sys.executable, "-m", "pagecommons", "mutants", "--guard", "truncate,purge"]

    result = process.run(argv, cwd=project.root(), check=False)

    assert result.returncode == 0, result.stderr
    assert "warning: no test is marked" not in result.stderr
    _, truncate, purge, total = result.stdout.splitlines()
    assert truncate.split()[:3] == ["truncate", "wrong", "bytes"]
    assert "::test_changes_to_a_file_with_no_cached_page_are_seen[" in truncate
    assert purge.split()[:3] == ["purge", "other", "assertion"]
    assert total == "2 of 2 mutants caught"
