"""One debug guest with the hostile backend, which tests use in turn."""

from contextlib import ExitStack, suppress

from pagecommons.machine import GuestError
from pagecommons.machine.console import find_faults
from pagecommons.proof import filesystems
from pagecommons.proof.mutants import GUARDS
from support.batch import holds
from support.cached_files import CLEANCACHE, HOSTILE
from support.pause import PAUSE

_RESET_TIMEOUT_S = 120
# After any other report the kernel is unsound, or would not report the same again.
_HARMLESS = ("file-system", "oom")
_LABEL = "/data/.kind"
_MOUNT = "$(grep ' /data ' /proc/mounts)"
# A test that ends with a put or a fetch stopped half-way leaves a state that nobody knows.
_STUCK = "stuck"
# It prints that word, or the scratch file system's label if that works and is mounted as it was.
_RESET = f"""
set -e
for point in {PAUSE}/*; do ! {holds("$point", "waiting")} || {{ echo {_STUCK}; exit; }}; done
! {{ [ -d {HOSTILE} ] && {holds(f"{HOSTILE}/hold", 1)}; }} || {{ echo {_STUCK}; exit; }}
for guard in {GUARDS}/*; do echo 1 >$guard; done
for point in {PAUSE}/*; do echo 0 >$point; done
[ ! -d {HOSTILE} ] || rmmod hostile
read -r tickets <{CLEANCACHE}/tickets
[ $tickets = 0 ] || {{ echo "$tickets tickets have outlived the backend" >&2; exit 1; }}
modprobe hostile
echo 1 >{CLEANCACHE}/enabled
{{ read -r kind && read -r mount; }} <{_LABEL} && [ "$mount" = "{_MOUNT}" ] &&
    rm -rf /data/* && true >/data/.writable && echo "$kind" || :
"""


class SharedGuest:
    """`boot` returns a context manager that yields a cluster of one guest."""

    def __init__(self, boot):
        self._boot = boot
        self._stack = ExitStack()
        self._cluster = None
        self._kind = ""

    @property
    def guest(self):
        return self._cluster["guest"]

    def take(self):
        """Return the guest, which is booted if there is none."""
        if self._cluster is None:
            self._cluster = self._stack.enter_context(self._boot())
            self._reset()
        return self.guest

    def give_back(self):
        """Make the guest ready for another test, or end it if this one has wrecked it."""
        faults = find_faults(self.guest.health.console.text())
        if self.guest.running and all(fault.kind in _HARMLESS for fault in faults):
            self._reset()
        else:
            self.end()

    def use_filesystem(self, name, mkfs_options="", mount_options=""):
        """Have that file system on /data.  One that an earlier test left is emptied and kept."""
        kind = f"{name}|{mkfs_options}|{mount_options}|"
        if kind != self._kind:
            self._kind = ""
            filesystems.reformat(self.guest, name, mkfs_options, mount_options)
            self.guest.run(["sh", "-c", f'printf "%s\\n" "$0" "{_MOUNT}" >{_LABEL}', kind])
            self._kind = kind

    def end(self):
        self._cluster = None
        # Whatever went wrong has failed its test already.
        with suppress(GuestError):
            self._stack.close()

    def _reset(self):
        try:
            self._kind = self.guest.run(_RESET, timeout=_RESET_TIMEOUT_S).stdout.strip()
            self._cluster.check()
        except BaseException:
            self.end()
            raise
        if self._kind == _STUCK:
            self.end()
