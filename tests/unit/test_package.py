"""The Debian packages: the tools' for real, and the kernel's on a tiny kernel."""

import gzip
import lzma
import os
import random
import subprocess
import sys

import pytest

from pagecommons.base import project, textfile
from pagecommons.base.errors import InputError
from pagecommons.kernel import kconfig, series
from pagecommons.kernel.kbuild import BuildError
from pagecommons.packaging import config, deb, kernel, tools
from support import tiny_kernel
from support.tiny_kernel import MAKEFILE, append, write

DISTRIBUTION = """\
CONFIG_X86_64=y
CONFIG_NUMA=y
CONFIG_XFS_FS=m
CONFIG_LRU_GEN=y
CONFIG_LRU_GEN_ENABLED=y
CONFIG_LOCALVERSION="-theirs"
CONFIG_BUILD_SALT="6.12.1-amd64"
CONFIG_CLEANCACHE_DEBUG=y
CONFIG_MODULE_SIG=y
CONFIG_MODULE_SIG_KEY="output/signing_key.pem"
# CONFIG_MODULE_SIG_ALL is not set
CONFIG_SYSTEM_TRUSTED_KEYS="debian/certs/theirs.pem"
# CONFIG_DEBUG_INFO_NONE is not set
CONFIG_DEBUG_INFO_BTF=y
"""

# What the kernel's own target leaves beside the objects, in outline.
BINDEB = r"""
installed := $(installed)/$(INSTALL_MOD_DIR)
image := $(O)/debian/image
bindeb-pkg: bzImage
	@rm -rf $(image); umask 022; mkdir -p $(addprefix $(image)/,DEBIAN boot \
		lib/modules/$(release) usr/share/doc/linux-image-$(release))
	@cp $(O)/vmlinux $(image)/boot/vmlinuz-$(release)
	@cp $(O)/.config $(image)/boot/config-$(release)
	@install -m 755 /dev/null $(image)/DEBIAN/postinst
	@printf '%s\n' 'Package: linux-image-$(release)' 'Version: $(KDEB_PKGVERSION)' \
		'Architecture: amd64' 'Maintainer: $(DEBFULLNAME) <$(DEBEMAIL)>' \
		'Description: Linux' ' of old' 'Section: kernel' >$(image)/DEBIAN/control
	@dpkg-deb -Z$(KDEB_COMPRESS) --build $(image) $(O)/..
"""
MODULES = {f"{name}.c": f"int {name};\n" for name in (*kernel.MODULES, "hostile", "puma_kunit")}


def output(*argv, cwd=None):
    return subprocess.run(argv, cwd=cwd, capture_output=True, text=True, check=True).stdout


def values(options):
    return {name: each.value for name, each in kconfig.parse(options.render(), "").items()}


def unpacked(package, folder):
    """Check a package's sums, owners and modes, and return its files' bytes by their paths."""
    deb.unpack(package, folder)
    files = {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}
    summed = output("md5sum", "--check", "DEBIAN/md5sums", cwd=folder).replace(": OK", "").split()
    assert set(summed) == {name for name in files if not name.startswith("DEBIAN/")}
    for line in output("dpkg-deb", "--contents", package).splitlines():
        mode, owner = line.split()[:2]
        assert owner == "root/root"
        assert mode in ("drwxr-xr-x", "-rwxr-xr-x", "-rw-r--r--")
    return files


@pytest.fixture
def private_umask():
    before = os.umask(0o077)
    yield
    os.umask(before)


@pytest.fixture
def base(tmp_path):
    return write(tmp_path, {"config-6.12.1": DISTRIBUTION}) / "config-6.12.1"


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    tiny = tiny_kernel.set_up(tmp_path, monkeypatch)
    tiny.pack({"Makefile": MAKEFILE + BINDEB})
    write(tiny.patches, {"configs/package.config": "CONFIG_MODULES=y\n"})
    write(tiny.root / "module", {"Kbuild": "", **MODULES})
    return tiny


def test_the_distribution_keeps_its_choices_but_not_its_keys_or_its_lru(base):
    found = values(config.load(base))
    kept = {"NUMA": "y", "XFS_FS": "m", "LRU_GEN": "y", "MODULE_SIG": "y"}
    changed = {"LRU_GEN_ENABLED": "n", "CLEANCACHE_DEBUG": "n", "LOCALVERSION": '"-pagecommons"'}
    assert (kept | changed).items() <= found.items()
    assert not [name for name in found if name.startswith(("DEBUG_INFO", "MODULE_SIG_"))]
    assert not {"SYSTEM_TRUSTED_KEYS", "BUILD_SALT"} & set(found)
    ours = kconfig.load([series.folder() / "configs/pagecommons.config"])
    assert {name: found[name] for name in ours} == {name: ours[name].value for name in ours}


def test_a_fragment_has_the_last_word(base, tmp_path):
    write(tmp_path, {"mine": "CONFIG_DEBUG_INFO_BTF=y\nCONFIG_LRU_GEN_ENABLED=y\n"})
    found = values(config.load(base, [tmp_path / "mine"]))
    assert (found["DEBUG_INFO_BTF"], found["LRU_GEN_ENABLED"]) == ("y", "y")


@pytest.mark.parametrize(("suffix", "codec"), [(".xz", lzma), (".gz", gzip)])
def test_a_compressed_base_is_read_whole_or_refused(base, suffix, codec):
    path, whole = base.with_name(f"config{suffix}"), codec.compress(DISTRIBUTION.encode())
    expected = values(config.load(base))
    path.write_bytes(whole)
    assert values(config.load(path)) == expected
    chance, refused = random.Random(1), 0
    for _ in range(100):
        at = chance.randrange(len(whole))
        path.write_bytes(whole[:at] + chance.choice([b"", chance.randbytes(1) + whole[at + 1 :]]))
        try:
            assert values(config.load(path)) == expected
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 80
    path.write_bytes(codec.compress(b"#" * (textfile.SIZE_LIMIT + 1)))
    with pytest.raises(InputError, match="larger than the limit"):
        config.load(path)


def test_a_missing_default_names_its_package(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "DEBIAN_CLOUD", tmp_path / "absent.xz")
    with pytest.raises(InputError, match=r"linux-config-6\.12, or give --base"):
        config.load()


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--base", "fragment"], "lacks CONFIG_X86_64=y"),
        (["--revision", "1-2"], "--revision '1-2'"),
        (["--out", "fragment/debs"], "fragment is not a folder"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_built(tmp_path, words, complaint):
    write(tmp_path, {"fragment": "CONFIG_NUMA=y\n"})
    result = subprocess.run(
        [sys.executable, "-m", "pagecommons", "package", *words],
        cwd=tmp_path,
        env={**os.environ, "PAGECOMMONS_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert result.returncode
    assert complaint in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "cache" / deb.CACHE_KIND).exists()


def test_the_kernel_has_our_modules_and_none_for_tests(tiny, base, private_umask):
    package = kernel.build(config.load(base), "7")
    assert package.name == "linux-image-6.12.1_6.12.1-7_amd64.deb"
    assert kernel.release_of(package) == "6.12.1"
    files = unpacked(package, tiny.top / "unpacked")
    assert b"early" in files["boot/vmlinuz-6.12.1"]
    assert b"CONFIG_CLEANCACHE=y" in files["boot/config-6.12.1"]
    expected = sorted(f"updates/{name}.ko" for name in kernel.MODULES)
    listed = files["lib/modules/6.12.1/modules.dep"].decode().replace(":", "").split()
    assert sorted(listed) == expected
    assert len([name for name in files if name.endswith(".ko")]) == len(expected)
    assert "initramfs-tools" in deb.field(package, "Depends")
    assert "of old" not in files["DEBIAN/control"].decode()
    assert deb.field(package, "Section") == "kernel"
    assert os.access(tiny.top / "unpacked/DEBIAN/postinst", os.X_OK)


def test_only_what_changed_is_compiled_again(tiny, base):
    first = kernel.build(config.load(base))
    tiny.steps()
    assert kernel.build(config.load(base)) == first
    assert tiny.steps() == []
    append(tiny.root / "module/puma.c", "int more;\n")
    assert kernel.build(config.load(base)) != first
    assert tiny.steps() == ["configure", "puma.c"]


def test_an_option_of_ours_that_kconfig_drops_stops_the_build(tiny, base):
    append(tiny.patches / "configs/pagecommons.config", "CONFIG_NEEDY=y\n")
    with pytest.raises(InputError, match="CONFIG_NEEDY=y became n"):
        kernel.build(config.load(base))
    assert tiny.steps() == ["configure"]


def test_a_module_that_is_not_built_stops_the_build(tiny, base):
    (tiny.root / "module/puma.c").unlink()
    with pytest.raises(BuildError, match="did not give the modules puma"):
        kernel.build(config.load(base))


def test_the_tools_run_from_their_package(tmp_path, monkeypatch, private_umask):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))
    package, top = tools.build("2"), tmp_path / "unpacked"
    assert deb.field(package, "Version").endswith("-2")
    assert deb.field(package, "Depends").startswith("kmod, libc6 (>= ")
    assert deb.field(package, "Maintainer") == f"{deb.MAINTAINER} <{deb.ADDRESS}>"
    files = unpacked(package, top)
    for name in tools.PROGRAMS:
        assert name in output(top / "usr/sbin" / name, "--help")
        assert f"usr/share/man/man8/{name}.8.gz" in files
    (unit,) = (data for name, data in files.items() if name.endswith("system/puma.service"))
    assert b"ExecStart=/usr/sbin/pumactl start" in unit
    assert b"GPL-2" in files[f"usr/share/doc/{tools.NAME}/copyright"]
    assert "usr/share/pumactl/puma.conf" in files
    assert b"stop puma.service" in files["DEBIAN/prerm"]
    for name, data in files.items():
        text = gzip.decompress(data) if name.endswith(".gz") else data
        for place in (tmp_path, project.root(), "/usr/local"):
            assert os.fsencode(place) not in text, name
