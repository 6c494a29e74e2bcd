"""`infida up`: run a whole network on this machine."""

from dataclasses import replace

from infida.cli import options
from infida.cli.demo_choice import runnable_source
from infida.node.config.terminal import Terminal
from infida.placement.registry import DEFAULT_POLICY, find_policy


def up(
    network: options.NetworkArgument = "demo",
    base_port: options.BasePort = 8000,
    slot_seconds: options.SlotSeconds = None,
    policy: options.PolicyName = DEFAULT_POLICY,
    fresh: options.Fresh = False,
    log_format: options.LogFormat = "text",
    log_level: options.LogLevel = "info",
) -> None:
    """Pull missing models, then run every node as a local process until SIGINT or SIGTERM."""
    terminal = Terminal()
    from infida.deploy.local import Launcher, check_addresses
    from infida.network import Network, load_network
    from infida.node.config.ports import PortOffsets, forget_ports
    from infida.node.execution.measuring import measured_sites
    from infida.node.telemetry import logs

    def load(source: str) -> Network:
        read = load_network(source)
        if fresh:
            forget_ports(read, base_port)
        return replace(read, port_offsets=PortOffsets().of(read, base_port))

    loaded = load(network)
    find_policy(policy)
    check_addresses(loaded, base_port)
    logs.configure("infida", log_format == "json", log_level)
    if loaded.port_offsets not in ({}, loaded.positions):
        logs.log.info("the nodes keep their earlier ports; --fresh numbers them by position again")
    if not loaded.emulated:
        network = runnable_source(network)
        loaded = load(network)
        logs.log.info("getting the models and measuring them; a second start is quicker")
        measured_sites(loaded)
    flags = [f"--base-port={base_port}", f"--policy={policy}"]
    flags += [f"--log-format={log_format}", f"--log-level={log_level}"]
    if slot_seconds is not None:
        flags.append(f"--slot-seconds={slot_seconds}")

    def announce() -> None:
        url = loaded.url(next(iter(loaded.nodes)), base_port)
        kind = "emulated devices" if loaded.emulated else "real models"
        print(f"{loaded.name} is ready, with {kind}, at {url} (Ctrl-C stops it)", flush=True)

    first_flags = ["--fresh"] if fresh else []
    Launcher(loaded, network, base_port, flags, terminal).run(first_flags, announce)
