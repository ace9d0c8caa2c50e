"""Takes from a configuration the constants for the program and the routes for the RIB."""

from eldp.config.load import Config
from eldp.datapath.settings import Settings
from eldp.rib.rib import Update


def settings_for(config: Config) -> Settings:
    node = config.node
    return Settings(
        erld=node.erld,
        msd=node.msd,
        elc=node.elc,
        pipe=node.ttl == "pipe",
        hash_payload=node.hash_payload,
        dscp_to_tc=node.dscp_to_tc,
        adaptive=node.adaptive,
    )


def static_routes(config: Config) -> Update:
    routes = config.routes
    vrfs = {name: fecs for name, fecs in routes.fecs.items() if name is not None}
    return Update(routes.fecs.get(None, {}), routes.labels, vrfs=vrfs)
