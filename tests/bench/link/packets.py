"""The little of IPv4 and TCP that the link reads and writes. IP headers have no options."""

import struct

SYN, RST, ACK = 0x02, 0x04, 0x10
TCP = 6


def is_tcp(packet: bytes) -> bool:
    return packet[0] == 0x45 and packet[9] == TCP


def ports(packet: bytes) -> tuple[int, int]:
    """The source's and the destination's."""
    return packet[20] << 8 | packet[21], packet[22] << 8 | packet[23]


def flags(packet: bytes) -> int:
    return packet[33]


def turned_round(packet: bytes) -> bytes:
    """Swaps the two addresses, which leaves the checksums right."""
    return packet[:12] + packet[16:20] + packet[12:16] + packet[20:]


def reset_for(packet: bytes) -> bytes:
    """The RST that answers a packet, at the sequence number that the packet acknowledges."""
    addresses = packet[16:20] + packet[12:16]
    source, destination = ports(packet)
    tcp = struct.pack("!HH4sIBBH", destination, source, packet[28:32], 0, 5 << 4, RST, 0)
    tcp += _checksum(addresses + struct.pack("!HH", TCP, 20) + tcp) + bytes(2)
    ip = struct.pack("!BBHIBB", 0x45, 0, 40, 0, 64, TCP)
    return ip + _checksum(ip + addresses) + addresses + tcp


def _checksum(data: bytes) -> bytes:
    total: int = sum(struct.unpack(f"!{len(data) // 2}H", data))
    return (-total % 0xFFFF).to_bytes(2, "big")
