"""A tiny kernel with as much of Kbuild and Kconfig as `patches.check` leans on, and its series."""

import difflib

from support import tiny_kernel
from support.tiny_kernel import HEADER, write

MAKEFILE = r"""VERSION = 6
PATCHLEVEL = 12
SUBLEVEL = 1

tinyconfig:
	@: >$(O)/.config
olddefconfig allnoconfig:
	@awk -f conf.awk $(O)/.config Kconfig Kconfig >$(O)/new
	@cmp -s $(O)/new $(O)/auto.conf || cp $(O)/new $(O)/auto.conf
	@mv $(O)/new $(O)/.config
goals := $(filter %.o vmlinux,$(MAKECMDGOALS))
$(goals): descend
	@:
descend:
	@$(MAKE) -s -C $(O) -f $(CURDIR)/build.mk srctree=$(CURDIR) $(addprefix $(M:=/),$(goals))
"""

# As Kbuild does, this compiles an object that is asked for, whether it is configured or not.
# The link asks for one such.
BUILD = r"""include auto.conf
include $(if $(M),$(M)/Kbuild,$(srctree)/Kbuild)
real-obj-y := $(obj-y)
real-obj-m := $(addprefix $(M)/,$(obj-m))
flags = -I$(srctree)/include $(patsubst %=y,-D%,$(file <auto.conf))
define compile
echo '  CC      $@' && echo $(<F) >>journal && mkdir -p $(@D)
gcc $(flags) -Wunused-function $(if $(W),-Wall) $(CFLAGS_KERNEL) -MMD -MF $@.d -c -o $@ $<
{ printf '\ndeps_$@ := '; cat $@.d; } >$(@D)/.$(@F).cmd
$(if $(C),echo '  CHECK   $<' && sparse $(CF) $(flags) $<)
endef
mm/%.o: $(srctree)/mm/%.c auto.conf
	$(compile)
fs/%.o: $(srctree)/fs/%.c auto.conf
	$(compile)
$(M)/%.o: $(M)/%.c auto.conf
	$(compile)
vmlinux: $(obj-y)
	$(MAKE) -f $(srctree)/build.mk mm/timestamp.o
	rm -f vmlinux.a && ar cPT vmlinux.a -r $^ && ld -e 0 -o $@ $^
-include $(wildcard */*.o.d $(M:=/*.o.d))
"""

# It reads .config, and then Kconfig twice, since a `select` may name an earlier symbol.
CONF = r"""
FILENAME ~ /\.config$/ { if (sub(/^CONFIG_/, "") && sub(/=y$/, "")) wanted[$0] = 1; next }
$1 == "config" { name = $2; on[name] = on[name] || selected[name] }
$1 == "prompt" || ($1 == "bool" && NF > 1) { on[name] = wanted[name] }
$1 == "depends" { for (i = 3; i <= NF; i += 2) if (!on[$i]) on[name] = 0 }
$1 == "select" && on[name] { selected[$2] = 1 }
END { for (name in on) if (on[name]) print "CONFIG_" name "=y" | "sort" }
"""

CLEANUP = """\
#ifndef CLEANUP
#define CLEANUP
#ifndef __CHECKER__
#define __context__(lock, count) (void)0
#endif
#define __DEFINE_LOCK_GUARD_1(name, type, lock) \\
static inline class_##name##_t class_##name##_constructor(type *l) { lock; return 0; }
#endif
"""

BASE = {
    "Makefile": MAKEFILE,
    "build.mk": BUILD,
    "conf.awk": CONF,
    "Kconfig": "".join(f'config {n}\n\tbool "{n}"\n' for n in ("MODULES", "SYSFS", "EXT4", "FUSE")),
    "Kbuild": (
        "obj-y += mm/vmscan.o\nobj-$(CONFIG_SYSFS) += fs/sysfs.o\n"
        "obj-$(CONFIG_EXT4) += fs/ext4.o\nobj-$(CONFIG_FUSE) += fs/fuse.o\n"
    ),
    "include/linux/mm.h": (
        "#ifdef __CHECKER__\n#define __user __attribute__((noderef, address_space(__user)))\n"
        "#else\n#define __user\n#endif\nint sysfs(void);\n"
    ),
    "include/linux/kconfig.h": "\n",
    "include/linux/compiler_types.h": "\n",
    "include/linux/cleanup.h": CLEANUP,
    "include/linux/fuse.h": "extern int fuse;\n",
    "include/linux/sysfs.h": "#include <linux/kobject.h>\n",
    "include/linux/kobject.h": "struct kobject;\n",
    # Neither sparse nor W=1 likes this line, but it is not ours.
    "mm/vmscan.c": "#include <linux/mm.h>\nint upstream(void) { int unused; return 0; }\n",
    "fs/sysfs.c": "#include <linux/sysfs.h>\nint sysfs(void) { return 0; }\n",
    "mm/timestamp.c": "int timestamp;\n",
    "fs/ext4.c": "int ext4;\n",
    "fs/fuse.c": "#include <linux/fuse.h>\nint fuse;\n",
}

# Each patch appends to files.  The helper comes a patch before its first user.
SERIES = [
    {
        "Kconfig": "config HELPER\n\tbool\n",
        "Kbuild": "obj-$(CONFIG_HELPER) += mm/helper.o\n",
        "mm/helper.c": "extern int helper;\nint helper;\n",
    },
    {
        "Kconfig": 'config CLEANCACHE\n\tbool "Cache"\n\tdepends on SYSFS\n\tselect HELPER\n',
        "Kbuild": "obj-$(CONFIG_CLEANCACHE) += mm/cache.o\n",
        "include/linux/cache.h": (
            "#ifdef CONFIG_CLEANCACHE\nint cache(void);\n"
            "#else\nstatic inline int cache(void) { return 0; }\n#endif\n"
        ),
        "mm/cache.c": (
            "#include <linux/mm.h>\n#include <linux/cache.h>\nint cache(void) { return sysfs(); }\n"
        ),
    },
    {
        "Kconfig": 'config LENDING\n\tbool "Lending"\n',
        "mm/vmscan.c": (
            "#include <linux/cache.h>\nint hook(void);\nint hook(void) { return cache(); }\n"
        ),
    },
]


def set_up(top, monkeypatch):
    tiny = tiny_kernel.set_up(top, monkeypatch)
    tiny.pack(BASE)
    fragments = {"base": "MODULES", "pagecommons": "SYSFS", "check": "EXT4"}
    write(
        tiny.patches / "configs", {f"{k}.config": f"CONFIG_{v}=y\n" for k, v in fragments.items()}
    )
    write(tiny.root / "module", {"Kbuild": "obj-m += one.o\n", "one.c": "#include <linux/mm.h>\n"})
    write_series(tiny, *SERIES)
    return tiny


def write_series(tiny, *patches):
    """Replace the series with patches 1.patch, 2.patch and so on."""
    for old in tiny.patches.glob("*.patch"):
        old.unlink()
    files, listing = dict(BASE), ""
    for number, additions in enumerate(patches, start=1):
        text = HEADER.format(subject=f"patch {number}")
        for path, added in additions.items():
            old = files.get(path, "")
            names = (f"a/{path}" if old else "/dev/null", f"b/{path}")
            files[path] = old + added
            sides = (side.splitlines(keepends=True) for side in (old, files[path]))
            text += "".join(difflib.unified_diff(*sides, *names))
        listing += f"{number}.patch\n"
        write(tiny.patches, {f"{number}.patch": text})
    write(tiny.patches, {"series": listing})


def compiled(tiny):
    """Return the files that have been compiled since the last call."""
    done = []
    for journal in tiny.cache.glob("kernel-workspaces/*/*/objects/journal"):
        done += journal.read_text().split()
        journal.unlink()
    return sorted(done)
