"""HOST:PORT addresses."""

from txcache_core.errors import Error


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise Error(f"{address!r} is not an address. Write HOST:PORT, such as 127.0.0.1:7470.")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_addresses(addresses: str) -> list[str]:
    """Check and separate a comma-separated list."""
    return [join_address(*split_address(address)) for address in addresses.split(",")]
