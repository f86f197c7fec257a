"""Sources, the series and the cache, on a tiny kernel."""

import codecs
import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from pagecommons.base import project
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import build_kernel, checkpatch, restore_objects, source
from pagecommons.kernel.kbuild import BuildError
from pagecommons.kernel.series import PatchError
from support import tiny_kernel
from support.tiny_kernel import FILES, FIRST, MAKEFILE, SECOND, VMSCAN, append, git, write


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return tiny_kernel.set_up(tmp_path, monkeypatch)


NEWER = {"Makefile": MAKEFILE.replace("SUBLEVEL = 1", "SUBLEVEL = 2")}
MODULE = {"Kbuild": "obj-m += one.o two.o\n", "one.c": "int one;\n", "two.c": "int two;\n"}


def replace_in(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_only_stock_lacks_the_series_and_the_modules(tiny):
    write(tiny.root / "module", MODULE)
    perf, debug, stock = map(build_kernel, ("perf", "debug", "stock"))
    assert (perf.release, perf.source_version) == ("6.12.1", "6.12.1")
    assert b"early" in perf.bzimage.read_bytes()
    assert b"early" not in stock.bzimage.read_bytes()
    assert list(perf.modules.rglob("one.ko"))
    assert (perf.modules / "lib/modules/6.12.1/modules.dep").exists()
    assert not list(stock.modules.rglob("*.ko"))
    assert not any(path.is_symlink() for path in perf.modules.rglob("*"))
    assert len({kernel.config_hash for kernel in (perf, debug, stock)}) == 3
    assert perf.series_hash == debug.series_hash != stock.series_hash


def test_a_second_build_and_a_second_clone_compile_nothing(tiny, monkeypatch):
    write(tiny.root / "module", MODULE)
    first = build_kernel()
    assert "link" in tiny.steps()
    assert build_kernel() == first
    clone = shutil.copytree(tiny.root, tiny.top / "clone")
    monkeypatch.setattr(project, "root", lambda: clone)
    assert build_kernel() == first
    assert tiny.steps() == []


def test_a_changed_patch_recompiles_its_file_and_leaves_the_old_kernel(tiny):
    old = build_kernel()
    image = old.bzimage.read_bytes()
    tiny.steps()
    replace_in(tiny.patches / SECOND, "int late", "int later")
    assert b"later" in build_kernel().bzimage.read_bytes()
    assert tiny.steps() == ["link", "vmscan.c"]
    assert old.bzimage.read_bytes() == image


def test_a_module_edit_compiles_that_module_alone_outside_the_checkout(tiny):
    module = write(tiny.root / "module", MODULE)
    old = build_kernel()
    tiny.steps()
    append(module / "one.c", "int edited;\n")
    new = build_kernel()
    assert tiny.steps() == ["one.c"]
    assert new.bzimage == old.bzimage
    assert new.modules_hash != old.modules_hash
    assert b"edited" in next(new.modules.rglob("one.ko")).read_bytes()
    assert b"edited" not in next(old.modules.rglob("one.ko")).read_bytes()
    assert {path.name for path in module.iterdir()} == set(MODULE)
    (module / "two.c").unlink()
    (module / ".#one.c").symlink_to("an editor's lock")
    assert not list(build_kernel().modules.rglob("two.ko"))


def test_modules_are_built_against_their_own_kernel(tiny):
    module = write(tiny.root / "module", MODULE)
    build_kernel()
    replace_in(tiny.patches / SECOND, "int late", "int later")
    build_kernel()
    replace_in(tiny.patches / SECOND, "int later", "int late")
    append(module / "one.c", "int edited;\n")
    assert "later" not in (build_kernel().source / "mm/vmscan.c").read_text()


def test_restored_objects_leave_a_module_edit_nothing_else_to_compile(tiny):
    module = write(tiny.root / "module", MODULE)
    build_kernel()
    replace_in(tiny.patches / SECOND, "int late", "int later")
    build_kernel()
    replace_in(tiny.patches / SECOND, "int later", "int late")
    restore_objects("perf")
    tiny.steps()
    append(module / "one.c", "int edited;\n")
    build_kernel()
    assert tiny.steps() == ["one.c"]


def test_a_compiler_error_names_the_users_file_and_the_log(tiny):
    module = write(tiny.root / "module", MODULE | {"one.c": "int one;\nnot C\n"})
    with pytest.raises(BuildError, match=r"full log is .*build\.log") as caught:
        build_kernel()
    assert f"{module}/one.c:2" in str(caught.value)
    write(module, MODULE)
    assert list(build_kernel().modules.rglob("one.ko"))


def test_a_patch_that_does_not_apply_is_named_and_spoils_nothing(tiny):
    good = build_kernel()
    tiny.steps()
    replace_in(tiny.patches / SECOND, " int line31;", " int gone;")
    with pytest.raises(PatchError, match=rf"(?s){SECOND}.*mm/vmscan.c: hunk 2 \(@@ -30,2"):
        build_kernel()
    replace_in(tiny.patches / SECOND, " int gone;", " int line31;")
    assert build_kernel() == good
    assert tiny.steps() == []


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("series", "0001-mm-add-a-cash.patch\n", f"series:1: .*Did you mean '{FIRST}'"),
        ("series", f"{FIRST}\n{FIRST}\n", "series:2: .* twice"),
        ("series", "../elsewhere.patch\n", "series:1: no patch"),
        (SECOND, "", f"{SECOND} does not apply"),
        (SECOND, tiny_kernel.PATCHES[SECOND][:-20], f"(?s){SECOND}.*corrupt"),
        (SECOND, tiny_kernel.PATCHES[SECOND].replace("vmscan", "no"), "mm/no.c: does not exist"),
    ],
    ids=["misspelt", "twice", "outside", "empty", "truncated", "no-file"],
)
def test_a_broken_series_is_explained(tiny, name, text, message):
    (tiny.patches / name).write_text(text)
    with pytest.raises(PagecommonsError, match=message):
        build_kernel()


def test_a_bom_and_crlf_change_nothing(tiny):
    clean = build_kernel()
    for path in (path for path in tiny.patches.rglob("*") if path.is_file()):
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n"))
    assert build_kernel() == clean


def test_dropped_options_are_named_before_compiling(tiny):
    extra = write(tiny.top, {"extra": "CONFIG_KASN=y\nCONFIG_NEEDY=y\n"}) / "extra"
    with pytest.raises(InputError) as caught:
        build_kernel(configs=[extra])
    assert "extra:1: this kernel has no option CONFIG_KASN. Did you mean 'CONFIG_KASAN'?" in str(
        caught.value
    )
    assert "extra:2: CONFIG_NEEDY=y became n: it depends on MODULES && ABSENT" in str(caught.value)
    assert tiny.steps() == ["configure"]
    assert build_kernel().bzimage.exists()


def test_the_environment_does_not_reach_git_or_make(tiny, monkeypatch):
    for name in ("GIT_DIR", "GIT_INDEX_FILE", "GIT_OBJECT_DIRECTORY", "M"):
        monkeypatch.setenv(name, str(tiny.top / "stray"))
    monkeypatch.setenv("MAKEFLAGS", "--dry-run")
    assert b"early" in build_kernel().bzimage.read_bytes()
    assert not (tiny.top / "stray").exists()


@pytest.mark.parametrize("name", ["a b", "a:b", "a$b", "a,b", "a#b", "a'b"])
def test_an_awkward_cache_is_refused_before_any_work(tiny, monkeypatch, name):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tiny.top / name))
    with pytest.raises(InputError, match="Kbuild cannot work"):
        build_kernel()
    assert not list((tiny.top / name).iterdir())


def test_builds_at_once_share_the_work(tiny):
    with ThreadPoolExecutor(3) as pool:
        kernels = set(pool.map(build_kernel, ["perf"] * 3))
    assert len(kernels) == 1
    assert tiny.steps().count("link") == 1


def test_a_build_recovers_from_one_that_was_killed(tiny):
    workspace = build_kernel().source.parent
    (workspace / "index.lock").touch()
    (workspace / "source/mm/filemap.c").write_text("int half")
    replace_in(tiny.patches / SECOND, "int late", "int later")
    assert (build_kernel().source / "mm/filemap.c").read_text() == FILES["mm/filemap.c"]


def test_the_source_stays_until_it_is_updated(tiny):
    build_kernel()
    tiny.pack(NEWER)
    assert build_kernel().release == "6.12.1"
    source.update()
    assert build_kernel().source_version == "6.12.2"


def test_a_source_folder_is_built_as_it_stands_and_left_alone(tiny):
    folder = write(tiny.top / "my linux", FILES | {"mm/stale.o": "", "vmlinux": ""})
    git(folder, "init")
    before = sorted(folder.rglob("*"))
    kernel = build_kernel(source=folder)
    assert sorted(folder.rglob("*")) == before
    assert not (kernel.source / "mm/stale.o").exists()
    assert not (kernel.source / "vmlinux").exists()
    tiny.steps()
    (folder / "mm/filemap.c").rename(folder / "mm/renamed.c")
    assert not (build_kernel(source=folder).source / "mm/filemap.c").exists()
    assert tiny.steps() == ["link", "renamed.c"]


def test_a_source_that_carries_the_series_is_not_patched(tiny):
    ported = tiny.pack(NEWER | {"mm/cache.c": "int ported;\n", "mm/vmscan.c": "int other;\n"})
    assert b"ported" in build_kernel(source=ported).bzimage.read_bytes()
    with pytest.raises(InputError, match="carries the series"):
        build_kernel("stock", source=ported)


def test_a_series_that_adds_no_file_is_recognised_too(tiny):
    (tiny.patches / "series").write_text(SECOND)
    patched = VMSCAN.replace("line4;\n", "line4;\nint early;\n")
    tiny.pack({"mm/vmscan.c": patched.replace("line30;\n", "line30;\nint late;\n")})
    assert (build_kernel().source / "mm/vmscan.c").read_text().count("early") == 1


def test_what_is_no_kernel_source_is_refused(tiny):
    (tiny.top / "cut.tar.gz").write_bytes(tiny.tarball.read_bytes()[:200])
    for name in ("cut.tar.gz", "absent", tiny.root.name):
        with pytest.raises(InputError, match=r"cannot unpack|no such|not a kernel"):
            build_kernel(source=tiny.top / name)
    assert not list(tiny.cache.glob("kernel-sources/*"))


def test_without_debians_package_the_newest_tarball_is_fetched_and_checked(tiny):
    with pytest.raises(PagecommonsError, match=r"cannot download .* --source"):
        tiny.tarball.unlink()
        build_kernel()
    site = write(tiny.top / "site", {"linux-6.12.10.tar.xz": "tampered with"})
    digest = hashlib.sha256(tiny.pack().read_bytes()).hexdigest()
    sums = {"6.12.9": "0" * 64, "6.12.10": digest, "6.13.11": "1" * 64}
    write(site, {"sha256sums.asc": "".join(f"{v}  linux-{k}.tar.xz\n" for k, v in sums.items())})
    genuine = tiny.tarball.rename(tiny.top / "genuine")
    with pytest.raises(PagecommonsError, match=f"SHA-256 sum .*, not {digest}"):
        build_kernel()
    genuine.replace(site / "linux-6.12.10.tar.xz")
    kernel = build_kernel()
    shutil.rmtree(site)
    assert build_kernel() == kernel


def test_checkpatch_sees_patches_modules_and_guest_tools(tiny):
    write(tiny.root, {"module/a/one.h": "", "vm-images/tools/two.c": ""})
    assert "2 patches apply to Linux 6.12.1; they and 2 C files" in checkpatch.check()
    write(tiny.root, {"module/a/one.h": "ugly", "vm-images/tools/two.c": "ugly"})
    replace_in(tiny.patches / FIRST, "int cache", "int ugly")
    with pytest.raises(PagecommonsError, match=rf"(?s){FIRST}:\nUGLY.*one\.h.*two\.c"):
        checkpatch.check()
    (tiny.patches / "series").write_text(FIRST)
    with pytest.raises(PagecommonsError, match=f"does not list {SECOND}"):
        checkpatch.check()
