"""The commands: arguments in, one call, a message out.

Every task of every module here is a command.  All are imported for each command line,
so they import slow libraries only inside their tasks.
"""

import importlib
import os
import pkgutil

from invoke.collection import Collection
from invoke.tasks import Task

from pagecommons.base import project
from pagecommons.tasks.common import command_line
from pagecommons.tasks.program import Executor, Program

# The tasks of these modules are named `module.task`.
_PREFIXED = {"baseline", "patches"}


def collection() -> Collection:
    """Return all tasks."""
    top = Collection()
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        tasks = [value for value in vars(module).values() if isinstance(value, Task)]
        for task in tasks:
            task.__doc__ = project.reword(task.__doc__ or "")
            task.help = {option: project.reword(text) for option, text in task.help.items()}
        if found.name in _PREFIXED:
            top.add_collection(Collection(found.name, *tasks))
        else:
            for task in tasks:
                top.add_task(task)
    return top


def main() -> None:
    """Run the process's command line."""
    # Taken out, so that the commands that this one starts install nothing.
    command_line.installer = os.environ.pop("PAGECOMMONS_INSTALLER", None)
    Program(
        name="pagecommons",
        binary=project.name(),
        namespace=collection(),
        executor_class=Executor,
    ).run()
