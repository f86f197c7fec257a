"""The edit tree: built as it stands, exported byte for byte, and never lost."""

import shutil

import pytest

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import build_kernel, source
from pagecommons.kernel.edit import close_tree, open_tree
from pagecommons.kernel.export import export
from pagecommons.kernel.series import PatchError
from support import tiny_kernel
from support.tiny_kernel import FIRST, PATCHES, SECOND, VMSCAN, append, git, write


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return tiny_kernel.set_up(tmp_path, monkeypatch)


@pytest.fixture
def tree(tiny):
    return open_tree()


def commit(tree, subject="mm: add more"):
    append(tree / "mm/filemap.c", "int more;\n")
    git(tree, "commit", "-am", subject)


def pull(tiny):
    """Change the series' files behind the edit tree."""
    (tiny.patches / FIRST).write_text(PATCHES[FIRST].replace("int cache", "int pulled"))


def test_there_is_a_commit_a_patch(tree):
    subjects = git(tree, "log", "--format=%s").splitlines()
    assert subjects == ["mm: call it", "mm: add a cache", "Linux 6.12.1"]
    assert git(tree, "status", "--porcelain") == ""
    assert open_tree() == tree


def test_a_round_trip_compiles_only_what_was_edited(tiny):
    exported = build_kernel()
    tiny.steps()
    tree = open_tree()
    assert build_kernel() == exported
    append(tree / "mm/vmscan.c", "int edited;\n")
    write(tree, {"mm/new.c": "int untracked;\n"})
    edited = build_kernel()
    assert tiny.steps() == ["link", "new.c", "vmscan.c"]
    assert b"edited" in edited.bzimage.read_bytes()
    assert edited.series_hash != exported.series_hash
    assert git(tree, "status", "--porcelain") == " M mm/vmscan.c\n?? mm/new.c\n"
    git(tree, "add", "--all")
    git(tree, "commit", "-m", "mm: edit")
    export()
    before_closing = build_kernel()
    close_tree()
    assert not tree.exists()
    assert build_kernel() == before_closing
    assert before_closing.bzimage == edited.bzimage
    assert tiny.steps() == []


def test_stock_ignores_the_edit_tree(tree):
    append(tree / "mm/vmscan.c", "not C\n")
    assert build_kernel("stock").bzimage.exists()
    with pytest.raises(PagecommonsError) as caught:
        build_kernel()
    assert f"{tree}/mm/vmscan.c:43" in str(caught.value)


def test_export_is_byte_stable(tiny, tree):
    export()
    files = tiny.series_files()
    git(tree, "rebase", "--force-rebase", "base")
    assert export() == []
    close_tree()
    # On another 6.12.y, the same changes fall on other lines of other blobs.
    tiny.pack({"mm/vmscan.c": "int newer;\n" + VMSCAN})
    source.update()
    commit(open_tree(), "[RFC] mm: add more")
    assert export() == ["wrote 0003-RFC-mm-add-more.patch", "wrote series"]
    assert all(tiny.series_files()[name] == files[name] for name in (FIRST, SECOND))
    assert tiny.series_files()["series"].startswith(b"# In order\n")
    close_tree()
    open_tree()
    assert export() == []


def test_a_dropped_patch_leaves_the_series(tiny, tree):
    git(tree, "reset", "--hard", "HEAD^")
    assert f"removed {SECOND}" in export()
    assert set(tiny.series_files()) == {FIRST, "series"}


def test_the_edit_tree_outlives_the_cache(tiny, tree):
    commit(tree)
    shutil.rmtree(tiny.cache)
    assert b"more" in build_kernel().bzimage.read_bytes()
    assert "wrote 0003-mm-add-more.patch" in export()


WORK = {
    "edit": lambda tree: append(tree / "mm/vmscan.c", "int mine;\n"),
    "new file": lambda tree: write(tree, {"mm/mine.c": ""}),
    "ignored file": lambda tree: write(tree, {"mm/mine.orig": ""}),
    "commit": commit,
    "message": lambda tree: git(tree, "commit", "--amend", "-m", "mm: reworded"),
    "stash": lambda tree: (append(tree / "mm/vmscan.c", "int mine;\n"), git(tree, "stash")),
    "branch": lambda tree: (
        git(tree, "switch", "-c", "side"),
        commit(tree),
        git(tree, "switch", "series"),
    ),
    "rebase": lambda tree: git(tree, "rebase", "--exec", "false", "base", check=False),
}


@pytest.mark.parametrize("work", WORK)
def test_closing_keeps_unexported_work(tree, work):
    WORK[work](tree)
    with pytest.raises(PagecommonsError, match="stays, because"):
        close_tree()
    assert (tree / ".git").exists()


def test_closing_keeps_work_whose_export_was_undone(tiny, tree):
    commit(tree)
    export()
    (tiny.patches / "series").write_text(f"{FIRST}\n{SECOND}\n")
    with pytest.raises(PagecommonsError, match="may no longer have its commits"):
        close_tree()


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (WORK["edit"], r"(?s)not committed.*mm/vmscan\.c"),
        (WORK["new file"], r"mm/mine\.c"),
        (WORK["rebase"], "`git rebase` is in progress"),
        (lambda tree: git(tree, "checkout", "HEAD^"), "detached"),
        (lambda tree: git(tree, "commit", "--allow-empty", "-m", "nothing"), "'nothing' is empty"),
        (lambda tree: commit(tree, f"quote\n\n{PATCHES[FIRST]}"), "would not reproduce"),
    ],
)
def test_export_refuses_what_it_cannot_write_whole(tiny, tree, work, message):
    files = tiny.series_files()
    work(tree)
    with pytest.raises(PagecommonsError, match=message):
        export()
    assert tiny.series_files() == files


def test_after_a_pull_build_warns_and_edit_catches_up(tiny, tree, capsys):
    pull(tiny)
    assert b"pulled" not in build_kernel().bzimage.read_bytes()
    assert "lacks the latest changes" in capsys.readouterr().err
    tiny.steps()
    open_tree()
    assert b"pulled" in build_kernel().bzimage.read_bytes()
    assert tiny.steps() == ["cache.c", "link"]


def test_when_both_sides_have_changed_neither_is_lost(tiny, tree):
    opened = git(tree, "rev-parse", "HEAD")[:12]
    commit(tree)
    pull(tiny)
    with pytest.raises(PagecommonsError, match="would undo that"):
        export()
    with pytest.raises(PagecommonsError, match=f"git branch mine && git reset --hard {opened}"):
        open_tree()
    git(tree, "branch", "mine")
    git(tree, "reset", "--hard", opened)
    open_tree()
    git(tree, "cherry-pick", "mine")
    export()
    assert b"pulled" in tiny.series_files()[FIRST]
    assert "0003-mm-add-more.patch" in tiny.series_files()


def test_a_forced_export_keeps_what_it_overwrites(tiny, tree):
    pull(tiny)
    export(force=True)
    assert b"pulled" not in tiny.series_files()[FIRST]
    assert "pulled" in next(tree.glob(f".git/replaced-series/*/{FIRST}")).read_text()


def test_a_patch_that_fails_can_be_mended_in_the_edit_tree(tiny):
    tiny.pack({"mm/vmscan.c": VMSCAN.replace("line31", "moved")})
    with pytest.raises(PatchError, match=rf"(?s){SECOND}.*hunk 2.*git am --continue"):
        open_tree()
    tree = tiny.root / "linux"
    with pytest.raises(PagecommonsError, match="`git am` is in progress"):
        export()
    append(tree / "mm/vmscan.c", "int mended;\n")
    git(tree, "add", "--all")
    git(tree, "am", "--continue")
    open_tree()
    export()
    close_tree()
    assert b"mended" in build_kernel().bzimage.read_bytes()


def test_someone_elses_folder_is_not_taken_for_the_edit_tree(tiny):
    mine = write(tiny.root / "linux", {"notes": "mine"})
    with pytest.raises(InputError, match="in the way"):
        open_tree()
    with pytest.raises(InputError, match="no edit tree"):
        close_tree()
    assert (mine / "notes").read_text() == "mine"
