"""One run of tests/bench/fallback, through the native library's Python bindings.

Usage: fallback.py warm|cold|idle NODE URL FILE [COMMAND], where the command makes the node fail.
"""

import asyncio
import importlib
import sys
import time
from pathlib import Path
from statistics import mean, median


def resident():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) * 1024


mode, node, url, file, *fault = sys.argv[1:]
body = Path(file).read_bytes()
at_start = resident()
sdk = importlib.import_module("cloudlet_ffi")


async def timed(client, *sources):
    """The milliseconds that a get takes. A wrong byte, or an error, ends the run."""
    request = sdk.Request(url=url, kind=sdk.RequestKind.GET(), reach=sdk.Reach.CLOUD)
    began = time.perf_counter()
    reply = await client.fetch(request)
    millis = (time.perf_counter() - began) * 1e3
    assert reply.body == body
    assert not sources or reply.head.source in sources, reply.head.source
    return millis


async def fail():
    assert await (await asyncio.create_subprocess_shell(fault[0])).wait() == 0


async def fallback():
    direct = sdk.CloudletClient(sdk.Options())
    quiet, busy = (sdk.CloudletClient(sdk.Options(cloudlets=[node])) for _ in range(2))
    for client in (quiet, busy) if mode == "warm" else ():
        for _ in range(200):
            await timed(client, sdk.Source.ORIGIN, sdk.Source.LOCAL)
    under_load = []

    async def load():
        until = time.perf_counter() + 1
        while time.perf_counter() < until:
            under_load.append(await timed(busy))

    if mode == "cold":
        await fail()
    loads = [asyncio.create_task(load()) for _ in range(8)]
    if mode == "warm":
        await asyncio.sleep(0.3)
        await fail()
    await asyncio.gather(*loads)

    first = await timed(quiet, sdk.Source.DIRECT)
    pairs = [(await timed(quiet, sdk.Source.DIRECT), await timed(direct)) for _ in range(3000)]
    base = median(straight for _, straight in pairs)
    later = mean(ours - straight for ours, straight in pairs)
    print(f"{first - base:.0f} {max(under_load) - base:.0f} {later:.3f} {base:.2f}")


async def idle():
    clients = [sdk.CloudletClient(sdk.Options(cloudlets=nodes)) for nodes in ([node], [])]
    for client in clients * 500:
        await timed(client)
    await asyncio.sleep(2)
    added = (resident() - at_start) / 1e6
    print(f"Idle after 1,000 gets, it and its bindings add {added:.1f} MB of resident memory.")


asyncio.run(idle() if mode == "idle" else fallback())
