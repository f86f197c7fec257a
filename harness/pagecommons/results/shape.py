"""The part of run.json that every version has written, and that readers rely on."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Kernel(_Part):
    flavour: str
    release: str


class _Setup(_Part):
    case: str
    variant: str
    guests: dict[str, dict[str, Any]]
    workloads: dict[str, dict[str, Any]]
    systems: dict[str, dict[str, Any]]


class _Experiment(_Part):
    name: str
    path: str
    text: str
    description: str
    paper: str
    scale: str
    target_scale: str
    baseline: str
    repeats: int
    case_repeats: dict[str, int] = {}
    seed: int
    cases: list[str]
    variants: list[str]
    setups: list[_Setup]


class _Metric(_Part):
    unit: str
    better: Literal["higher", "lower"]
    timed: bool


class _Target(_Part):
    case: str
    variant: str
    vm: str
    metric: str
    relative_to: str | None
    at_least: float | None
    at_most: float | None
    paper: str
    binds: bool
    value: float | None = None
    verdict: str = ""


class _Trial(_Part):
    case: str
    variant: str
    repeat: int
    folder: str
    status: str
    pace_ms: list[PositiveFloat] = []


class _Disk(_Part):
    model: str
    direct: bool
    random_read_ms: float
    sequential_mib_per_s: float


class _Against(_Part):
    revision: str
    commit: str
    folder: Literal["base"]


class _Record(_Part):
    status: str
    harness: dict[str, Any] = {}
    kernel: _Kernel
    kernels: dict[str, _Kernel] = {}
    image: dict[str, str] = {}
    packages: dict[str, str] = {}
    accelerator: str
    qemu: str
    nesting: dict[str, str] = {}
    host: dict[str, Any] = {}
    workers: dict[str, dict[str, Any]] = {}
    experiment: _Experiment
    metrics: dict[str, _Metric]
    targets: list[_Target]
    valid_if: list[_Target] = []
    disks: list[_Disk]
    warnings: list[str]
    trials: list[_Trial]
    against: _Against | None = None


def mistake(record: object) -> str | None:
    """Return the first thing that is wrong with the contents of a run.json, if any is."""
    try:
        _Record.model_validate(record)
    except ValidationError as error:
        first = error.errors()[0]
        problem = "should be an object" if first["type"] == "model_type" else first["msg"].lower()
        return f"{'.'.join(map(str, first['loc']))}: {problem}"
    return None
