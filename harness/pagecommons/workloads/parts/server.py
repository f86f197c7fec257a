"""A server that runs in a guest for the length of a trial."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.workload import Stage

# Servers refuse to run as root.  This is nobody, whom every Debian has.
USER = 65534
AS_USER = ("setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups")


@dataclass(frozen=True)
class Server:
    """`argv` stays in the foreground and logs to its output; `probe` succeeds once it answers.

    Its state is in the guest, so each step of a workload can make this object anew.
    """

    stage: Stage
    name: str
    argv: Sequence[str]
    probe: str
    stop_signal: str = "TERM"
    patience_s: int = 600

    def start(self) -> None:
        """Start it as USER, and wait until it answers."""
        log, pid, status = self._files
        program = shlex.join([*AS_USER, *self.argv])
        keeper = (
            f"{program} & echo $! >{pid}; wait $!; echo $? >{status}.new; mv {status}.new {status}"
        )
        steps = [
            f"rm -f {status}",
            f"setsid sh -c {shlex.quote(keeper)} >{log} 2>&1 </dev/null &",
            self._until(f"{{ {self.probe}; }} >/dev/null 2>&1", "answer", self._ended("early")),
        ]
        self.stage.script("start", steps, GRACE_S + self.patience_s, self.name)

    def stop(self) -> None:
        """Stop it and keep its log.  It is an error if it has ended by itself."""
        log, pid, status = self._files
        steps = [
            f"[ -e {pid} ] || exit 0",
            self._ended("before it was told to"),
            f"kill -s {self.stop_signal} $(cat {pid})",
            self._until(f"[ -e {status} ]", "stop", ":"),
            f"rm {pid}; cat {log}",
        ]
        self.stage.script("server", steps, GRACE_S + self.patience_s, self.name)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run it for the length of a block, as `prepare` needs."""
        self.start()
        yield
        self.stop()

    @property
    def _files(self) -> list[str]:
        return [f"{self.stage.runtime}/server.{suffix}" for suffix in ("log", "pid", "status")]

    def _ended(self, when: str) -> str:
        log, _, status = self._files
        complaint = f"cat {log}; echo 'The server ended {when}.'; exit $(sed s/^0/1/ {status})"
        return f"if [ -e {status} ]; then {complaint}; fi"

    def _until(self, condition: str, verb: str, meanwhile: str) -> str:
        complaint = f"echo 'The server did not {verb} in {self.patience_s} s.'"
        return f"""read now _ </proc/uptime; limit=$((${{now%.*}} + {self.patience_s}))
until {condition}; do
    {meanwhile}
    read now _ </proc/uptime
    [ ${{now%.*}} -lt $limit ] || {{ cat {self._files[0]}; {complaint}; exit 1; }}
    sleep 0.3
done"""
