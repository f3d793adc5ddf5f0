package dev.cloudlet.okhttp

import dev.cloudlet.okhttp.support.Harness
import dev.cloudlet.okhttp.support.NO_STORE
import dev.cloudlet.okhttp.support.Node
import dev.cloudlet.okhttp.support.Relay
import dev.cloudlet.okhttp.support.assertContains
import dev.cloudlet.okhttp.support.call
import dev.cloudlet.okhttp.support.eventually
import dev.cloudlet.okhttp.support.fetch
import dev.cloudlet.okhttp.support.hang
import dev.cloudlet.okhttp.support.header
import dev.cloudlet.okhttp.support.reason
import dev.cloudlet.okhttp.support.reply
import dev.cloudlet.okhttp.support.shell
import okhttp3.Dns
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import org.junit.jupiter.params.ParameterizedTest
import org.junit.jupiter.params.provider.EnumSource
import java.io.File
import java.net.ConnectException
import java.net.InetAddress
import java.net.SocketTimeoutException
import java.net.UnknownHostException
import java.util.concurrent.CopyOnWriteArraySet
import java.util.concurrent.CountDownLatch
import java.util.concurrent.TimeUnit.MILLISECONDS
import javax.net.ssl.SSLPeerUnverifiedException

enum class Fault(val cause: (Node, Relay) -> Unit) {
    KILLED({ node, relay -> node.close().also { relay.close() } }),
    FROZEN({ node, _ -> node.freeze() }),
    CUT_OFF({ _, relay -> relay.stall() }),
}

class FallbackTest : Harness() {
    private val url = origin.url + "/a"

    @ParameterizedTest
    @EnumSource
    fun `a node that fails is passed over, and is not asked again`(fault: Fault) {
        val node = node()
        val relay = open(Relay(node.port))
        val http = cloudlets(relay.address).client()
        assertEquals(listOf("ORIGIN /a", "LOCAL /a"), List(2) { http.fetch(url) })
        fault.cause(node, relay)
        assertContains(http.reason(url), if (fault == Fault.KILLED) "has failed" else "was silent")
        assertContains(http.reason(url), "is not used")
    }

    @ParameterizedTest
    @EnumSource
    fun `a node that has failed before the first request costs no error`(fault: Fault) {
        val node = node()
        val relay = open(Relay(node.port))
        fault.cause(node, relay)
        assertEquals("DIRECT /a", cloudlets(relay.address).client().fetch(url))
        val hasty = cloudlets(relay.address).client { callTimeout(1400, MILLISECONDS) }
        assertEquals("DIRECT /a", hasty.fetch(url))
    }

    @ParameterizedTest
    @EnumSource
    fun `a node that fails while it waits for the origin is passed over`(fault: Fault) {
        val node = node()
        val relay = open(Relay(node.port))
        origin.on("/a") { if (header("CDN-Loop") == null) reply("a") else fault.cause(node, relay).also { hang() } }
        val events = Events()
        val http = cloudlets(relay.address).client { readTimeout(0, MILLISECONDS).eventListener(events) }
        assertEquals("DIRECT a", http.fetch(url))
        assertEquals(listOf("callEnd"), events.seen.dropWhile { it != "callEnd" })
        assertEquals(events.seen.count("acquired"::equals), events.seen.count("released"::equals))
    }

    @Test
    fun `a timeout that is shorter than the deadline is not spent on a frozen node`() {
        val node = node()
        val cloudlets = cloudlets(node.address) { deadline(20_000, MILLISECONDS) }
        cloudlets.client().fetch(url)
        node.freeze()
        assertEquals("DIRECT /a", cloudlets.client { readTimeout(1500, MILLISECONDS) }.fetch(url))
        assertEquals("DIRECT /a", cloudlets.client { callTimeout(1500, MILLISECONDS) }.fetch(url))
    }

    @Test
    fun `a node that is back is used again`() {
        val node = node()
        val http = cloudlets(node.address).client()
        http.fetch(url)
        node.freeze()
        assertEquals("DIRECT /a", http.fetch(url))
        node.thaw()
        eventually { http.fetch(url) == "LOCAL /a" }
    }

    @Test
    fun `a slow origin is not taken for a dead node`() {
        origin.on("/slow") { Thread.sleep(3500).also { reply("slow", NO_STORE) } }
        assertEquals("ORIGIN slow", cloudlets(node().address).client().fetch(origin.url + "/slow"))
        assertEquals(1, origin.count("/slow"))
    }

    @Test
    fun `another member of the site takes over`() {
        shell(folder, "${System.getProperty("cloudlet.binary")} keygen > key")
        val key = "--cluster-key-file=${File(folder, "key")}"
        val first = node(key)
        val second = node(key, "--join=${first.address("peer")}")
        val cloudlets = cloudlets(first.address)
        val http = cloudlets.client()
        eventually { http.fetch(url).run { cloudlets.nodes.count { it.roundTripMillis != null } == 2 } }
        val answering = { http.call(url).execute().use { Cloudlets.report(it).node } }
        val (used, spare) = listOf(first, second).sortedBy { it.address != cloudlets.nodes.first().address }
        assertEquals(used.address, answering())
        val alone = cloudlets(used.address) { members(false) }.apply { client().fetch(url) }
        used.close()
        assertEquals(spare.address, answering())
        assertEquals(1, alone.nodes.size)
    }

    @Test
    fun `the node's own errors never reach the app`() {
        val uplink = open(Relay(origin.port))
        val config = File(folder, "routes.toml")
        config.writeText(
            """
            route = [
                { host = "127.0.0.1", suffix = ".jpg", origin = "${origin.url}" },
                { host = "127.0.0.1", prefix = "/cut", origin = "http://${uplink.address}" },
            ]
            """.trimIndent(),
        )
        uplink.close()
        val http = cloudlets(node("--config=$config", origin = null).address).client()
        assertEquals("ORIGIN /a.jpg", http.fetch("$url.jpg"))
        assertContains(http.reason(url), "destination_not_found")
        assertContains(http.reason(origin.url + "/cut"), "destination_unavailable")
        assertEquals("DIRECT /b.jpg", http.fetch(origin.url + "/b.jpg") { header("X-Large", "x".repeat(100_000)) })
    }

    @Test
    fun `a network interceptor that refuses a node's connection gets the cloud's`() {
        val http = cloudlets(node().address).client {
            addNetworkInterceptor {
                if (it.connection()?.socket()?.port != origin.port) throw SSLPeerUnverifiedException("a stranger")
                it.proceed(it.request())
            }
        }
        assertContains(http.reason(url), "a stranger")
        assertEquals(1, origin.asked.size)
    }

    @Test
    fun `a site whose link has gone silent is passed over within the app's timeout`() {
        origin.on("/a") { if (header("CDN-Loop") == null) reply("direct") else hang() }
        val http = cloudlets(node().address).client { readTimeout(3000, MILLISECONDS) }
        assertEquals("the site had no reply after 2000 ms", http.reason("$url?1"))
        assertEquals("the site had no reply after 1500 ms", http.reason("$url?2"))
    }

    @Test
    fun `after a timeout at the site, the cloud gets all of the next one`() {
        origin.on("/a") { if (header("CDN-Loop") == null && origin.count("/a") > 2) reply("direct") else hang() }
        val http = cloudlets(node().address).client { readTimeout(3000, MILLISECONDS) }
        assertThrows<SocketTimeoutException> { http.fetch(url) }
        assertEquals("the site had no reply after 1500 ms", http.reason(url))
    }

    @Test
    fun `away from the site, requests stay on the caller's thread`() {
        val relay = open(Relay(origin.port)).apply { stall() }
        val cloudlets = cloudlets(relay.address) { deadline(100, MILLISECONDS) }
        eventually { cloudlets.client().fetch(url).run { cloudlets.nodes[0].problem == "it is silent" } }
        val threads = CopyOnWriteArraySet<Thread>()
        val http = cloudlets.client {
            addNetworkInterceptor { threads.add(Thread.currentThread()).run { it.proceed(it.request()) } }
        }
        // Until another probe is under way.
        val before = relay.connections
        eventually { http.fetch(url).run { relay.connections > before } }
        assertEquals(setOf(Thread.currentThread()), threads)
    }

    @Test
    fun `a node that is down is asked if it is the only way out`() {
        val relay = open(Relay(nodeFor("cloud.test").port))
        val cloudlets = cloudlets(relay.address)
        val never = CountDownLatch(1)
        val noName = Dns { relay.recover().run { throw UnknownHostException(it) } }
        val noAnswer = Dns { relay.recover().run { never.await().run { emptyList<InetAddress>() } } }
        assertEquals("ORIGIN /a", cloudlets.client().fetch("http://cloud.test/a"))
        for (dns in listOf(noName, noAnswer)) {
            eventually { cloudlets.client().fetch("http://cloud.test/a").run { cloudlets.nodes[0].problem == null } }
            relay.stall()
            assertEquals("DIRECT /a", cloudlets.client().fetch(url))
            assertEquals("LOCAL /a", cloudlets.client { dns(dns) }.fetch("http://cloud.test/a"))
        }
        never.countDown()
    }

    @Test
    fun `with nothing in reach, the error is the cloud's`() {
        val node = node()
        val http = cloudlets(node.address).client()
        http.fetch(url)
        node.freeze()
        origin.close()
        assertThrows<ConnectException> { http.fetch(url) }
    }

    private fun nodeFor(host: String): Node {
        val config = File(folder, "routes.toml")
        config.writeText("""route = [{ host = "$host", origin = "${origin.url}" }]""")
        return node("--config=$config", origin = null)
    }
}
