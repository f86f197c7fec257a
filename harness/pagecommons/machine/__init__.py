"""Guests: QEMU, their consoles, SSH, disks and the links between them."""

from pagecommons.machine.accelerator import ACCELERATORS, choose_accelerator
from pagecommons.machine.cluster import Cluster, start
from pagecommons.machine.console import Fault
from pagecommons.machine.disk import DiskSpec
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.job import Completed, Job
from pagecommons.machine.qemu import qemu_version
from pagecommons.machine.resources import check_resources
from pagecommons.machine.spec import POOL_NODES, TOPOLOGIES, GuestSpec, guest_names

__all__ = [
    "ACCELERATORS",
    "POOL_NODES",
    "TOPOLOGIES",
    "Cluster",
    "Completed",
    "DiskSpec",
    "Fault",
    "Guest",
    "GuestError",
    "GuestSpec",
    "Job",
    "check_resources",
    "choose_accelerator",
    "guest_names",
    "qemu_version",
    "start",
]
