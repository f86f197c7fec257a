"""Reads DoubleDecker's listings as an auditor: do they add up, and which store served the hits?"""

from collections import Counter
from collections.abc import Iterator

from pagecommons.systems.doubledecker_host import STORES, Listing, Pool, Vm

_SSD_COUNTERS = ("reads", "writes", "errors", "corrupt", "timeouts")


def held(account: Vm | Pool, store: str) -> int:
    """Return its pages in that store."""
    return account.ssd_used if store == "ssd" else account.memory_used


def discrepancies(listing: Listing) -> Iterator[str]:
    """Yield what is wrong in a listing.  No guest may have called while it was read."""
    for name in STORES:
        store = listing.stores[name]
        if store.used > store.capacity:
            yield f"the {name} store holds {store.used} pages, and has room for {store.capacity}"
        if store.used != (pages := sum(held(vm, name) for vm in listing.vms.values())):
            yield f"the {name} store holds {store.used} pages, but its VMs {pages}"
        if (due := sum(_entitlement(vm, name) for vm in listing.vms.values())) > store.capacity:
            yield f"the VMs are entitled to {due} pages of the {name} store's {store.capacity}"
        for vm in listing.vms.values():
            yield from _of_vm(vm, name)


def _of_vm(vm: Vm, store: str) -> Iterator[str]:
    pools, own = vm.pools.values(), _entitlement(vm, store)
    if held(vm, store) != (pages := sum(held(pool, store) for pool in pools)):
        yield f"VM {vm.pid} has {held(vm, store)} pages in the {store} store, but its pools {pages}"
    if (due := sum(pool.entitlement for pool in pools if pool.store == store)) > own:
        yield f"VM {vm.pid} is entitled to {own} pages of the {store} store, but its pools to {due}"


def _entitlement(vm: Vm, store: str) -> int:
    return vm.ssd_entitlement if store == "ssd" else vm.memory_entitlement


def hits_between(earlier: Listing, later: Listing, pid: int) -> Counter[str]:
    """Return the least that each store can have served a VM.

    The host counts hits by pool, and a pool that has changed its store has pages in both.  So each
    page that has left the other store is taken for one of the hits.  Meanwhile no file may have
    migrated, and no pool have changed its store and changed back.
    """
    hits: Counter[str] = Counter()
    if pid in earlier.vms and pid in later.vms:
        for number, now in later.vms[pid].pools.items():
            if (before := earlier.vms[pid].pools.get(number)) and before.store == now.store:
                left = sum(held(before, s) - held(now, s) for s in STORES if s != now.store)
                hits[now.store] += max(now.hits - before.hits - max(left, 0), 0)
    return hits


def ssd_counters(listing: Listing) -> Counter[str]:
    """Return what the SSD store has counted since the module was loaded."""
    return Counter({name: getattr(listing.stores["ssd"], name) for name in _SSD_COUNTERS})
