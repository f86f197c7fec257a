"""kernbench: compiles the kernel, or a part of it, with allnoconfig."""

import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from pagecommons.base import process
from pagecommons.base.units import GIB, MIB
from pagecommons.workloads.parts import linux_source, timing
from pagecommons.workloads.parts.rounds import Done, Rounds, Task
from pagecommons.workloads.workload import Outcome, Stage, failure

# Targets in these folders need only a tenth of the source.
_CORE = ("init", "kernel", "mm", "fs", "lib", "ipc", "block", "crypto", "security")
_BUILD_SYSTEM = ("arch/x86", "include", "scripts", "usr", "tools/include", "tools/scripts")
_EVERYWHERE = ("*Kconfig*", "*Makefile*", "*Kbuild*")
# Fixed, so that the objects of every build are alike.
_ENVIRONMENT = {
    "ARCH": "x86",
    "KBUILD_BUILD_HOST": "pagecommons",
    "KBUILD_BUILD_USER": "build",
    "KBUILD_BUILD_VERSION": "1",
    "KBUILD_BUILD_TIMESTAMP": "1970-01-01",
}
_COMPILING = re.compile(r"^([0-9]{1,18}) +CC +\S+\.o$", re.MULTILINE)
# make names an object as it starts on it.
_STAMP = """while IFS= read -r line; do
    printf '%d %s\\n' $((${EPOCHREALTIME/.} - start)) "$line"
done"""


def _target(name: str) -> str:
    if not re.fullmatch(r"vmlinux|(\w[\w-]*/)+([\w-]+\.o)?", name, re.ASCII):
        raise ValueError(f'{name!r} is not "vmlinux", a folder such as "mm/" or an object in one')
    return name


class Kernbench(Rounds):
    """An operation is a C file compiled.  A round deletes the objects and makes them again."""

    TOOL: ClassVar[str] = "make"
    PREPARE_MEMORY: ClassVar[int] = GIB
    DATA_FOLLOWS_IMAGE: ClassVar[bool] = True

    targets: list[Annotated[str, AfterValidator(_target)]] = Field(["vmlinux"], min_length=1)
    jobs: Annotated[int, Field(ge=1, le=256)] = 1
    # A build reads little of the source, however large that is.
    may_fit_cache: bool = True

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("gcc", "libc6-dev", "make", "bc", "bison", "flex")

    @property
    def data_size(self) -> int:
        return 256 * MIB if self._paths else 2 * GIB

    @property
    def scratch_size(self) -> int:
        return 128 * MIB

    @property
    def data_key(self) -> str:
        return f"{self.targets} {linux_source.identity()}"

    def supply(self, folder: Path, seed: int) -> None:
        """Unpack and configure the source.  The guest runs the same Debian, so the same tools."""
        linux_source.archive(folder / "source.tar", self._paths)
        process.run(["tar", "--extract", "--file", "source.tar"], cwd=folder)
        (folder / "source.tar").unlink()
        environment = {**_ENVIRONMENT, "PATH": os.defpath}
        for goal in ("allnoconfig", "prepare"):
            make = ["make", f"-j{len(os.sched_getaffinity(0))}", goal]
            process.run(make, cwd=folder, env=environment, inherit=False)

    def prepare(self, stage: Stage) -> None:
        """Build once with no cache beneath, for the objects that every round must give."""
        reference = f"""{self._make} | tee make.log
grep '^  CC  .*\\.o$' make.log | awk '{{print $2}}' | grep -E {shlex.quote(self._made)} >objects ||
    {{ echo 'The targets hold no C file that allnoconfig compiles.' >&2; exit 1; }}
xargs md5sum <objects >expected"""
        self.execute(stage, "prepare", [Task("reference", reference)])

    def tasks(self, stage: Stage) -> Sequence[Task]:
        command = f"xargs rm <objects\n{self._make} | {_STAMP}\nmd5sum --quiet --check expected"
        return [Task("make", command)]

    def outcome(self, done: Sequence[Done]) -> Outcome:
        finished = []
        for task in done:
            if not (started := [int(at) for at in _COMPILING.findall(task.output)]):
                raise failure("make compiled nothing", task.output)
            # A job starts when an earlier one has ended.
            ends = [*started[self.jobs :], *[task.end_us] * min(self.jobs, len(started))]
            finished += [(at / 1e6, 1) for at in ends]
        metrics = {"ops_per_s": 1e6 * len(finished) / done[-1].end_us}
        return Outcome(len(finished), metrics, timing.progress(finished))

    @property
    def _paths(self) -> list[str]:
        """The part of the source that the targets need, or nothing for all of it."""
        tops = {target.partition("/")[0] for target in self.targets}
        return [*_BUILD_SYSTEM, *_CORE, *_EVERYWHERE] if tops <= set(_CORE) else []

    @property
    def _made(self) -> str:
        """A pattern for the objects of the targets, and not of the build system."""
        return "^(" + "|".join("." if name == "vmlinux" else name for name in self.targets) + ")"

    @property
    def _make(self) -> str:
        settings = (f"{name}={value}" for name, value in _ENVIRONMENT.items())
        return shlex.join(["env", *settings, "make", f"-j{self.jobs}", *self.targets])
