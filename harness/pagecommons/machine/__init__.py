"""Guests: QEMU, their consoles, SSH, disks and the links between them."""

from pagecommons.machine.accelerator import ACCELERATORS, choose_accelerator
from pagecommons.machine.cluster import Cluster, start
from pagecommons.machine.console import Fault
from pagecommons.machine.disk import DiskSpec
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest, ssd_device
from pagecommons.machine.job import Completed, Job
from pagecommons.machine.layout import ImageFile
from pagecommons.machine.nest import Nest
from pagecommons.machine.qemu import qemu_version
from pagecommons.machine.resources import check_resources
from pagecommons.machine.spec import (
    HOST,
    POOL_NODES,
    TOPOLOGIES,
    GuestSpec,
    guest_names,
    host_for,
    topology_specs,
)

__all__ = [
    "ACCELERATORS",
    "HOST",
    "POOL_NODES",
    "TOPOLOGIES",
    "Cluster",
    "Completed",
    "DiskSpec",
    "Fault",
    "Guest",
    "GuestError",
    "GuestSpec",
    "ImageFile",
    "Job",
    "Nest",
    "check_resources",
    "choose_accelerator",
    "guest_names",
    "host_for",
    "qemu_version",
    "ssd_device",
    "start",
    "topology_specs",
]
