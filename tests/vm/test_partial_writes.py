"""A write that changes part of a stored page takes the rest from the backend."""

import pytest

from support.cached_files import PAGE, PAGES, File, change
from support.hazards import behave, on_both


@on_both
@pytest.mark.parametrize("answers", ["right", "drop_percent", "corrupt_percent"])
def test_the_rest_of_the_first_and_last_pages_is_fetched(guest, filesystem, answers):
    file = File(guest, PAGES * PAGE - 100)
    file.evict()
    if answers != "right":
        behave(guest, **{answers: 100})

    with change(guest) as moved:
        file.write(8 * PAGE + 100, 2 * PAGE)
        file.write(20 * PAGE, 2 * PAGE)  # whole pages, which need nothing
        file.write(len(file.model), 200)

    assert moved["hits" if answers == "right" else "late_misses"] == 3
    file.check()
    file.evict()
    file.check()
