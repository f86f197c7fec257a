"""The programs that load a guest during a soak, and what their output says."""

import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass

from pagecommons.base import process
from pagecommons.base.units import KIB, MIB
from pagecommons.machine import Completed
from pagecommons.proof import checker
from pagecommons.proof.filesystems import MOUNT_POINT
from pagecommons.workloads import fio
from pagecommons.workloads.workload import WorkloadError

# It takes all the memory that is available, so that kswapd evicts the page cache.
_PRESSURE = (
    "--vm 1 --vm-method write64 --vm-populate "
    "--vm-bytes $(awk '/^MemAvailable/ { print ($2 > 8192 ? $2 : 8192) }' /proc/meminfo)K"
)
# Those of stress-ng's stressors that can check what they read.
STRESSORS = (
    "--hdd 1 --hdd-bytes 1M --hdd-opts wr-seq,rd-rnd",
    "--readahead 1 --readahead-bytes 2M",
    "--mmap 1 --mmap-bytes 256K --mmap-file",
    "--msync 1 --msync-bytes 1M",
    "--fallocate 1 --fallocate-bytes 1M",
    _PRESSURE,
    _PRESSURE,
)

FIO_CGROUP = "/sys/fs/cgroup/fio"
FSCHECK_CGROUP = "/sys/fs/cgroup/fscheck"

_CHECKED_SIZE = 512 * KIB
# Less than fio's files, so that it evicts and rereads them all the time.
_FIO_MEMORY = 3 * MIB
_STEADY_SIZE = 8 * MIB
_STEADY_READERS = 4
_REWRITTEN_SIZE = MIB
_FIO_BLOCK = 64 * KIB
_SWAP_FILE = "/swap"

SETUP = " && ".join(
    [
        # Swap keeps the OOM killer away when stress-ng takes all of the memory.
        f"fallocate -l 256M {_SWAP_FILE} && chmod 600 {_SWAP_FILE}",
        f"mkswap -q {_SWAP_FILE} && swapon {_SWAP_FILE}",
        f"mkdir {FIO_CGROUP} && echo {_FIO_MEMORY} >{FIO_CGROUP}/memory.high",
        # Commands that apply faults inherit this from sshd, and so overtake the programs.
        "renice -15 $PPID",
    ]
)

_FIO_MISMATCH = re.compile(r"^fio: got pattern |^\w+: verify failed at file ", re.MULTILINE)
_STRESS_OPERATIONS = re.compile(
    r"^stress-ng: \w+: +\[\d+\] [\w-]+ +([0-9]{1,20}) +\d+\.\d+ ", re.MULTILINE
)
_STRESS_NO_RESOURCE = 3
_STRESS_MISMATCH = re.compile(r"^stress-ng: fail: ", re.MULTILINE)


@dataclass(frozen=True)
class Outcome:
    """What one run of a program did and found."""

    operations: int
    mismatches: int = 0
    failure: str = ""
    """Empty if it passed."""
    longest_read_s: float = 0


@dataclass(frozen=True)
class Run:
    """A shell command for the guest, and the function that reads its output."""

    tool: str
    command: str
    parse: Callable[[Completed], Outcome]


def fscheck(seed: int, seconds: float, processes: int, remount: str | None = None) -> Run:
    """Return a run of the model checker.  With `remount`, it must have the file system alone."""
    check = checker.Check(
        seed,
        MOUNT_POINT,
        seconds=seconds,
        processes=processes,
        remount=remount,
        cgroup=FSCHECK_CGROUP,
        file_size=_CHECKED_SIZE,
    )
    return Run("fscheck", _ordinary(shlex.join(check.argv())), parse_fscheck)


def lru_command(lru: str) -> str:
    """Return the command that switches a guest to the classic LRU, or the multi-generational."""
    return f"echo {'n' if lru == 'classic' else 'y'} >/sys/kernel/mm/lru_gen/enabled"


def fio_fill() -> Run:
    """Return the run that writes the file which every `fio_verify` reads."""
    return _fio(0, fio.job("fill", **_file("steady", _STEADY_SIZE, 0), rw="write", do_verify=0))


def fio_verify(seed: int, seconds: float, generation: int) -> Run:
    """Return a run that overwrites one file, then reads it and the steady one."""
    rewritten = _file("rewritten", _REWRITTEN_SIZE, generation)
    timed = {"time_based": 1, "runtime": f"{round(seconds * 1000)}ms"}
    readers = {"rw": "randread", "numjobs": _STEADY_READERS}
    steady = fio.job("steady", **_file("steady", _STEADY_SIZE, 0), **readers, **timed)
    steady.remove("--stonewall")  # It runs beside the job before it.
    return _fio(
        seed,
        [
            *fio.job("rewrite", **rewritten, rw="randwrite", do_verify=0, end_fsync=1),
            # In sequence, for readahead's large folios, and slowly, so that it gets evicted.
            *fio.job("rewritten", **rewritten, rw="read", thinktime="500ms", **timed),
            *steady,
        ],
    )


def stress(seed: int, seconds: int, stressor: str) -> Run:
    """Return a run of one of STRESSORS."""
    command = (
        f"stress-ng {stressor} --verify --seed {seed} --timeout {seconds} "
        f"--temp-path {MOUNT_POINT} --oomable --metrics-brief"
    )
    return Run("stress-ng", _ordinary(command), parse_stress)


def parse_fscheck(done: Completed) -> Outcome:
    """Read the model checker's output."""
    report = checker.parse(done.stdout, done.stderr, done.status)
    return Outcome(report.operations, report.mismatches, report.failure)


def parse_fio(done: Completed) -> Outcome:
    """Read fio's output."""
    mismatches = int(bool(_FIO_MISMATCH.search(f"{done.stdout}\n{done.stderr}")))
    try:
        jobs = fio.parse_jobs(done.stdout)
        operations = sum(int(job[way]["total_ios"]) for job in jobs for way in ("read", "write"))
        longest_s = max(int(job["read"]["clat_ns"]["max"]) for job in jobs) / 1e9
    except (WorkloadError, KeyError, TypeError, ValueError, OverflowError) as error:
        return Outcome(0, mismatches, f"{_complaint('fio', done)}\n{error}")
    failed = done.status or mismatches or not operations
    return Outcome(operations, mismatches, _complaint("fio", done) if failed else "", longest_s)


def parse_stress(done: Completed) -> Outcome:
    """Read stress-ng's output.  It does not tell a wrong byte from other failed checks."""
    # Which stream gets the messages depends on the version.
    output = f"{done.stdout}\n{done.stderr}"
    counts = _STRESS_OPERATIONS.findall(output)
    mismatches = len(_STRESS_MISMATCH.findall(output))
    # In a slow guest, time can run out before a stressor starts.  It then reports no operations,
    # and perhaps a lack of resources, but no error.
    late = (
        not counts
        and done.status in (0, _STRESS_NO_RESOURCE)
        and "] successful run completed" in output
        and "stress-ng: error:" not in output
    )
    failed = mismatches or (not late and (done.status or not counts))
    failure = _complaint("stress-ng", done) if failed else ""
    return Outcome(sum(map(int, counts)), mismatches, failure)


def _file(name: str, size: int, generation: int) -> dict[str, object]:
    # Each block repeats its offset and the generation.  At 17 bytes, the pattern starts
    # differently in each of a block's 16 pages, so no page can pass for another.
    pattern = f'%o"{name[0]}{generation:08x}"'
    return {"filename": f"{MOUNT_POINT}/fio.{name}", "size": size, "verify_pattern": pattern}


def _fio(seed: int, jobs: list[str]) -> Run:
    options = [
        *(f"--randseed={seed}", f"--bs={_FIO_BLOCK}", "--exitall_on_error=1"),
        *("--verify=pattern", "--verify_fatal=1", "--verify_state_save=0"),
        # Joined only now, so that the cgroup pays for the data and not for fio's libraries.
        f"--exec_prerun=echo $PPID >{FIO_CGROUP}/cgroup.procs; :",
    ]
    command = f"cd /tmp && {shlex.join(fio.command(options + jobs))}"
    return Run("fio", _ordinary(command), parse_fio)


def _ordinary(command: str) -> str:
    """Return a command that does without the priority that SETUP gives to sshd's children."""
    return f"renice 0 $$ >/dev/null && {command}"


def _complaint(tool: str, done: Completed) -> str:
    said = process.tail(done.stderr or done.stdout) or "    (it printed nothing)"
    return f"{tool} failed, with status {done.status}:\n{said}"
