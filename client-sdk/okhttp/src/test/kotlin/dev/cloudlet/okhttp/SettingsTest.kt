package dev.cloudlet.okhttp

import dev.cloudlet.okhttp.site.isSecret
import dev.cloudlet.okhttp.support.Authority
import dev.cloudlet.okhttp.support.Harness
import dev.cloudlet.okhttp.support.Origin
import dev.cloudlet.okhttp.support.Relay
import dev.cloudlet.okhttp.support.assertContains
import dev.cloudlet.okhttp.support.call
import dev.cloudlet.okhttp.support.eventually
import dev.cloudlet.okhttp.support.fetch
import dev.cloudlet.okhttp.support.reason
import dev.cloudlet.okhttp.support.serve
import okhttp3.Cache
import okhttp3.CertificatePinner
import okhttp3.Dns
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.RequestBody.Companion.toRequestBody
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertFalse
import org.junit.jupiter.api.Assertions.assertNull
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import org.junit.jupiter.api.condition.DisabledIfSystemProperty
import java.io.Closeable
import java.io.File
import java.net.InetAddress
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.TimeUnit
import javax.net.ssl.SSLPeerUnverifiedException

class SettingsTest : Harness() {
    private val url = origin.url + "/a"
    private val ca by lazy { Authority(File(folder, "site"), "DNS:node.test,IP:127.0.0.1") }

    private fun tlsNode(vararg flags: String, origin: String = this.origin.url) =
        node("--tls-cert-file=${ca.certificateFile}", "--tls-key-file=${ca.keyFile}", *flags, origin = origin)

    private fun refusal(set: Cloudlets.Builder.() -> Unit) =
        Cloudlets.builder().apply(set).let { assertThrows<IllegalArgumentException>(it::build).message }

    @Test
    fun `a wrong setting is an error when the client is built`() {
        val wrong = "| |node|node:|:1|node:0|node:65536|a b:1|::1:1|[::1]|[x:y]:1|300.0.0.1:1|ftp://a:1|a:1/b|u@a:1"
        for (address in wrong.split('|')) assertContains(refusal { node(address) }, "\"$address\" is not HOST:PORT")
        assertContains(refusal { node("https://node:1") }, "needs a CA")
        assertContains(refusal { nodeName("node.test") }, "needs a CA")
        assertContains(refusal { trust(ca.pem).nodeName("no name") }, "not a DNS name")
        assertContains(refusal { deadline(0, TimeUnit.SECONDS) }, "deadline")
        for (pem in listOf("", "ca.pem", ca.keyFile.readText())) assertContains(refusal { trust(pem) }, "has no line")
        assertContains(refusal { trust(ca.pem + ca.pem.take(200)) }, "certificate 2")
        assertContains(refusal { trust(ca.pem.removeRange(100, 140)) }, "damaged")
        for (address in listOf(" a.test:1\n", "http://a:1/", "[::1]:1", "[fe80::1%wlan0]:1")) cloudlets(address)
    }

    @Test
    fun `a CA is read as people save it`() {
        val node = tlsNode()
        val bundle = "Bag Attributes: é\n" + Authority(File(folder, "other"), "DNS:a").pem + ca.pem
        val texts =
            listOf("\uFEFF" + ca.pem.replace("\n", "\r\n"), ca.pem.prependIndent(), ca.pem.replace("\n", ""), bundle)
        for ((index, file) in (texts.map(String::toByteArray) + ca.pem.toByteArray(Charsets.UTF_16)).withIndex()) {
            assertEquals(
                "ORIGIN /$index",
                cloudlets(node.address) {
                    trust(file)
                }.client().fetch("${origin.url}/$index"),
            )
        }
    }

    @Test
    fun `only a node with the right certificate is used`() {
        val node = tlsNode()
        val impostor = Authority(File(folder, "other"), "DNS:node.test")
        val reason = { set: Cloudlets.Builder.() -> Unit -> cloudlets(node.address, set = set).client().reason(url) }
        assertContains(reason { trust(impostor.pem) }, "certificate is not trusted")
        assertContains(reason { trust(ca.pem).nodeName("other.test") }, "certificate is not trusted")
        assertContains(reason {}, "is not used")
        assertContains(reason { trust(ca.pem).nodeName("node.test") }, "the site asked the origin")
        assertContains(cloudlets(node().address) { trust(ca.pem) }.client().reason(url), "is not used")
    }

    @Test
    fun `an address that is no proxy address is not used`() {
        val node = node()
        for (address in listOf(node.address("grpc"), node.address("admin"))) {
            assertContains(cloudlets(address).client().reason(url), "not the proxy address")
        }
        assertEquals("DIRECT /a", cloudlets("127.0.0.1:${origin.port}").client().fetch(url))
    }

    @Test
    fun `a pinned host goes through the site only if the app allows it`() {
        val secure = open(Origin(ca))
        val node = tlsNode("--origin-ca-file=${ca.caFile}", origin = secure.url)
        val pinner = CertificatePinner.Builder().add("127.0.0.1", CertificatePinner.pin(ca.certificate)).build()
        val fetch = { pins: CertificatePinner, set: Cloudlets.Builder.() -> Unit ->
            val http = cloudlets(node.address) { trust(ca.pem).set() }.client { certificatePinner(pins) }
            http.newBuilder().sslSocketFactory(ca.context().socketFactory, ca.trustManager).build().fetch(secure.url)
        }
        assertEquals("DIRECT /", fetch(pinner) {})
        assertEquals("DIRECT /", fetch(CertificatePinner.DEFAULT) { platform(Phone(pinned = "127.0.0.1")) })
        assertEquals("ORIGIN /", fetch(pinner) { allowPinned(true) })
    }

    @Test
    @DisabledIfSystemProperty(named = "okhttp.expected", matches = "4.*")
    fun `a pin that an interceptor sets for one call holds`() {
        val secure = open(Origin(ca))
        val pinner = CertificatePinner.Builder().add("127.0.0.1", "sha256/${"A".repeat(43)}=").build()
        val http = cloudlets(node("--origin-ca-file=${ca.caFile}", origin = secure.url).address).client {
            sslSocketFactory(ca.context().socketFactory, ca.trustManager)
        }
        assertEquals("ORIGIN /", http.fetch(secure.url))
        val pinned = http.newBuilder().addInterceptor { it.withCertificatePinner(pinner).proceed(it.request()) }
        assertThrows<SSLPeerUnverifiedException> { pinned.build().fetch(secure.url) }
    }

    @Test
    @DisabledIfSystemProperty(named = "okhttp.expected", matches = "4.*")
    fun `a listener and a cache that an interceptor sets for one call are heeded`() {
        var version = "1"
        origin.on("/a") { serve(version.toByteArray(), version, "Cache-Control" to "max-age=0, s-maxage=600") }
        val events = Events()
        val cache = Cache(File(folder, "cache"), 1L shl 20)
        val away = OkHttpClient.Builder().addInterceptor {
            it.call().addEventListener(events)
            it.withCache(cache).proceed(it.request())
        }.build()
        val http = cloudlets(node().address).install(away.newBuilder()).build()
        assertEquals("ORIGIN 1", http.fetch(url))
        assertEquals(listOf("bodyEnd 1", "released", "callEnd"), events.seen.takeLast(3))
        version = "2"
        assertEquals(listOf("DIRECT 2", "ORIGIN 2"), listOf(away.fetch(url), http.fetch(url)))
    }

    @Test
    fun `a plaintext node on another machine is sent nothing that is secret`() {
        val request = { url: String, header: String -> Request.Builder().url(url).header(header, "1").build() }
        assertFalse(request("http://a.test/b", "Accept-Language").isSecret())
        assertTrue(request("https://a.test/b", "Accept").isSecret())
        assertTrue(request("http://a.test/b?t=1", "Accept").isSecret())
        for (header in listOf(
            "Cookie",
            "authorization",
            "X-Tenant",
        )) {
            assertTrue(request("http://a.test", header).isSecret())
        }
    }

    @Test
    fun `each call is reported, with its reason`() {
        val node = node(origin = origin.url + "/served")
        val reports = CopyOnWriteArrayList<String>()
        val cloudlets = cloudlets(node.address) {
            listener { _, report -> reports += report.toString() }
            exclude { it.query == "excluded" }
        }
        val http = cloudlets.client { cache(Cache(File(folder, "cache"), 1L shl 20)) }
        val served = origin.url + "/served/a"
        val labels =
            List(2) { http.call(served).execute().use { it.body.string().run { it.header("Cloudlet-Source") } } }
        assertEquals(listOf("origin", null), labels)
        http.fetch(origin.url + "/served-not")
        http.fetch("$served?excluded")
        http.fetch(served) { post("".toRequestBody()) }
        cloudlets.close()
        http.fetch(served)
        val expected = listOf(
            "ORIGIN: the site asked the origin",
            "CACHE: the app's client needed no network",
            "DIRECT: the site does not serve this URL",
            "DIRECT: the app has excluded this URL",
            "DIRECT: only a GET goes through a site",
            "DIRECT: the library has been closed",
        )
        assertEquals(expected, reports)
        assertContains(OkHttpClient().reason(url), "not installed")
    }

    @Test
    fun `installing it twice is installing it once`() {
        val cloudlets = cloudlets(node().address)
        val http = cloudlets.install(cloudlets().client().newBuilder()).build()
        assertEquals(listOf<Any>("ORIGIN /a", 1), listOf(http.fetch(url), http.interceptors.size))
    }

    @Test
    fun `a node's name is looked up, if need be by the app's resolver`() {
        val port = node().port
        assertEquals("ORIGIN /a", cloudlets("localhost:$port").client().fetch(url))
        val own = Dns { listOf(InetAddress.getLoopbackAddress()) }
        // The JVM's lookups end at a file of hosts, as the build has it.
        assertEquals("LOCAL /a", cloudlets("node.test:$port").client { dns(own) }.fetch(url))
        assertEquals("the name node.test has no address", cloudlets("node.test:$port").client().reason(url))
    }

    @Test
    fun `the platform finds nodes, and says when the network changes`() {
        val phone = Phone(listOf("nonsense", tlsNode().address))
        val cloudlets = cloudlets { trust(ca.pem).platform(phone) }
        assertEquals(0, phone.searches)
        eventually { cloudlets.client().fetch(url) == "LOCAL /a" }
        phone.changed?.run()
        assertEquals(0, cloudlets.nodes.size)
        eventually { cloudlets.client().fetch(url) == "LOCAL /a" }
        cloudlets.close()
        assertNull(phone.changed)

        val untrusting = Phone(listOf(node().address))
        assertEquals("no node is known", cloudlets { platform(untrusting) }.client().reason(url))
        assertEquals(0, untrusting.searches)
    }

    @Test
    fun `an idle client sends nothing`() {
        val relays = List(2) { open(Relay(node().port)) }
        val cloudlets = cloudlets(*relays.map { it.address }.toTypedArray())
        val http = cloudlets.client()
        assertEquals(listOf(0, 0), relays.map { it.connections })
        eventually { http.fetch(url).run { cloudlets.nodes.all { it.roundTripMillis != null } } }
        val traffic = { relays.map { it.bytesSent.get() to it.connections } }
        // Only the passing of time can show this: first for a last ping, then for more than any interval.
        Thread.sleep(500)
        val before = traffic()
        Thread.sleep(6000)
        assertEquals(before, traffic())
    }

    private class Phone(private val nodes: List<String> = emptyList(), private val pinned: String = "") : Platform {
        @Volatile var searches = 0
        var changed: Runnable? = null

        override fun watchNetwork(changed: Runnable) = Closeable { this.changed = null }.also { this.changed = changed }

        override fun search(found: Platform.Found) = nodes.forEach(found::node).also { searches++ }

        override fun isPinned(host: String) = host == pinned
    }
}
