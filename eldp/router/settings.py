"""Takes from a configuration the constants for the program and the routes for the RIB."""

from eldp.config.load import Config
from eldp.config.services import ServicesConfig
from eldp.datapath.settings import Settings
from eldp.model.slices import Slicing
from eldp.rib.rib import Update


def slicing_of(config: Config) -> Slicing:
    return config.section(Slicing) or Slicing()


def replicates(config: Config) -> bool:
    services = config.section(ServicesConfig)
    return bool(services and services.p2mp)


def settings_for(config: Config) -> Settings:
    node, slicing = config.node, slicing_of(config)
    return Settings(
        erld=node.erld,
        msd=node.msd,
        elc=node.elc,
        pipe=node.ttl == "pipe",
        hash_payload=node.hash_payload,
        dscp_to_tc=node.dscp_to_tc,
        adaptive=node.adaptive,
        slid_bits=slicing.slid_bits,
        spi_bit=slicing.spi_bit,
        mark_bit=slicing.mark_bit,
        sample_bit=slicing.sample_bit,
        mark_period=slicing.mark_period if slicing.mark_bit else Settings.mark_period,
        sample_interval=slicing.sample_interval if slicing.sample_bit else Settings.sample_interval,
        pseudowires=any(customer.circuit for customer in config.routes.customers.values()),
        p2mp=replicates(config),
        spread=tuple(sorted(set(node.spread.values()))),
    )


def first_signalled_label(config: Config) -> int:
    """The highest of the labels that the protocols begin with, or 0."""
    signals = not config.sections.keys().isdisjoint(("isis", "ldp", "rsvp", "bgp"))
    starts = (block.start for block in config.routes.label_blocks)
    return max(0, config.node.dynamic_labels[0] * signals, *starts)


def static_routes(config: Config) -> Update:
    routes = config.routes
    vrfs = {name: fecs for name, fecs in routes.fecs.items() if name is not None}
    return Update(routes.fecs.get(None, {}), routes.labels, vrfs=vrfs)
