"""A changed page that is not stored again must not leave its older ticket behind.

That ticket would pass its own digest.
"""

import pytest

from pagecommons.proof import hostile
from support.cached_files import PAGE, PAGES, File, change, hits, served


@pytest.mark.catches("refused_page")
@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_a_changed_page_that_the_backend_refuses_is_read_from_the_disk(hostile_guest, filesystem):
    file = served(hostile_guest)
    assert hits(file) == PAGES
    file.write(40 * PAGE, PAGE)
    hostile.behave(hostile_guest, refuse_percent=100)

    with change(hostile_guest) as moved:
        file.evict()

    assert hits(file, "mmap-random") == PAGES - 1
    assert (moved["refused_backend"], moved["reuses"]) == (1, PAGES - 1)


@pytest.mark.catches("refused_folio")
@pytest.mark.parametrize("filesystem", ["xfs"])
def test_a_changed_folio_that_is_refused_whole_is_read_from_the_disk(hostile_guest, filesystem):
    hostile.load(hostile_guest, small_folios=1)
    file = File(hostile_guest, PAGE)
    for index in range(1, 6):
        file.write(index * PAGE, PAGE)
    file.evict()
    # One large folio takes the place of four stored pages.
    file.write(0, 4 * PAGE)

    with change(hostile_guest) as moved:
        file.evict()

    assert hits(file, "mmap-random") == 2
    assert moved["refused_large"] == 4
