"""Three containers of the real image, as the chart renders them."""

import asyncio
import contextlib
import random
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import cloudlet_ffi as sdk
from cluster import GATEWAY, Cluster
from harness import Origin, eventually, members, render, run

OBJECTS = 200


def test_they_form_a_site_by_dns_and_pass_a_rolling_restart_under_load(spawn):
    # podman needs a shorter path than pytest gives.
    with (
        TemporaryDirectory() as folder,
        contextlib.closing(Cluster(Path(folder), spawn)) as cluster,
        Origin(GATEWAY) as origin,
    ):
        cluster.apply(render(f"--set=origin={origin.url}"))
        cluster.build(cluster.container["image"])

        def await_site():
            eventually(
                lambda: all(members(cluster.address(name, "admin")) == 3 for name in cluster.names)
            )

        for name in cluster.names:
            cluster.start(name)
        for name in cluster.names:
            cluster.await_ready(name)
        await_site()
        assert "3 of 3 nodes alive" in run(
            *cluster.podman, "exec", cluster.names[0], "/usr/bin/cloudlet", "status"
        )

        def roll():
            for name in reversed(cluster.names):
                assert cluster.delete(name) == 0
                cluster.start(name)
                cluster.await_ready(name)
                await_site()
                # The pace of a rollout, and twice that of the real one.
                time.sleep(cluster.set["spec"]["minReadySeconds"] / 2)

        client = sdk.CloudletClient(
            sdk.Options(cloudlets=[cluster.address(cluster.names[0], "grpc")])
        )
        sources = asyncio.run(under_load(client, origin.url, roll))
        print(
            f"{sources.total()} replies, {dict(sources)}; the origin was asked {len(origin.asked)} times"
        )
        # The client knew one address, and all have changed. It must have kept up with the site.
        assert sources["DIRECT"] < sources.total() / 50
        assert len(origin.asked) - sources["DIRECT"] < 1.5 * OBJECTS


async def under_load(client, url, action):
    """Any error or wrong byte is raised."""
    sources = Counter()
    choose = random.Random(1)
    acting = asyncio.create_task(asyncio.to_thread(action))

    async def load():
        while not acting.done():
            path = f"/objects/{choose.randrange(OBJECTS)}"
            reply = await client.fetch(
                sdk.Request(url=url + path, kind=sdk.RequestKind.GET(), reach=sdk.Reach.CLOUD)
            )
            assert (reply.head.status, reply.body) == (200, path.encode() * 1000)
            sources[reply.head.source.name] += 1
            await asyncio.sleep(0.01)

    await asyncio.gather(acting, *(load() for _ in range(4)))
    return sources
