"""The queues through which a port's labelled packets reach other cores; see bpf/spread.h."""

from collections.abc import Sequence
from itertools import cycle, islice

from eldp.datapath import libbpf
from eldp.datapath.libbpf import Program
from eldp.datapath.maps import Map
from eldp.datapath.store import Store

Spreads = Sequence[tuple[int, ...]]
"""Each list of cores that a port has."""

QUEUE_LENGTH = 2048


def write_spreads(store: Store, spreads: Spreads) -> None:
    table = store.array("spreads")
    for index, cores in enumerate(spreads, 1):
        table.write(index, cores=list(islice(cycle(cores), table.stride // 2)))


def open_queues(store: Store, spreads: Spreads, worker: Program) -> Map:
    """Each has a kernel thread, which runs `worker`. They end with the last program that has them.

    `worker` must not have them itself, or they never would. It has the store's, which stay empty.
    """
    queues = Map(store.maps["queues"].spec._replace(entries=libbpf.possible_cpus()))
    entry = queues.layout.pack(length=QUEUE_LENGTH, program=worker.fd)
    for core in {core for cores in spreads for core in cores}:
        queues.put(queues.spec.key.pack(value=core), entry)
    return queues
