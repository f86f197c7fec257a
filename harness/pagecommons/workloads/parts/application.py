"""The base of the workloads that run an application."""

from typing import Annotated, Any, ClassVar

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from pagecommons.base.settings import Duration
from pagecommons.workloads.workload import Workload

# Added to each bound on the wait for a tool that hangs.
GRACE_S = 300

RunTime = Annotated[Duration, Field(ge=0.1, le=7 * 24 * 3600)]
WarmUpTime = Annotated[Duration, Field(le=7 * 24 * 3600)]


def seeded(seed: int | str) -> str:
    """Return shell words that fix the seed of the program that follows, if it calls srandom()."""
    return f"FIXED_SEED={seed} LD_PRELOAD=/usr/local/lib/fixed-seed.so"


class Application(Workload):
    """It keeps to `stage.folder`, and has the same data in every variant."""

    SIZES_FOLLOW_VARIANT: ClassVar[bool] = False
    # Keys that a run's settings leave out while they are 0, to equal those of runs without them.
    UNSAID: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key not in self.UNSAID}
