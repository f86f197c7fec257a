"""The dm-cache baseline, and the probe of the link beside it."""

import random
import zlib

from pagecommons.base.units import MIB
from pagecommons.systems.dmcache import DmCache
from pagecommons.systems.link import Link


def test_a_warm_cache_serves_the_right_bytes_and_writes_through(boot, tmp_path):
    cluster = boot("pair", memory=128 * MIB)
    borrower, cache, counted = cluster["borrower"], DmCache(size="32M"), {}
    data = random.Random(1).randbytes(2 * MIB)
    (tmp_path / "file").write_bytes(data)
    borrower.push(tmp_path / "file", "/data/file")
    cache.apply(cluster)
    # gzip's trailer has the CRC.
    crc = "dd if=/data/file bs=1M iflag=direct | gzip -1 | tail -c8 | od -An -N4 -tu4"

    with cache.measuring(cluster, counted), Link(probe="50 ms").measuring(cluster, counted):
        before = borrower.disk.counters()
        assert int(borrower.run(crc).stdout) == zlib.crc32(data)
        assert borrower.disk.counters().reads == before.reads
    assert cache.metrics(counted, 1) == {"dmcache_hit_pct": 100}
    assert counted["link.exchanges"]

    borrower.run("dd if=/dev/zero of=/data/file bs=1M count=1 oflag=direct conv=notrunc")
    assert borrower.disk.counters().written_bytes >= before.written_bytes + MIB
    assert int(borrower.run(crc).stdout) == zlib.crc32(bytes(MIB) + data[MIB:])
