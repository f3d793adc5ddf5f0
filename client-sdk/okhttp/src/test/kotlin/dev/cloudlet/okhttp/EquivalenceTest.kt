package dev.cloudlet.okhttp

import dev.cloudlet.okhttp.support.Authority
import dev.cloudlet.okhttp.support.Harness
import dev.cloudlet.okhttp.support.NO_STORE
import dev.cloudlet.okhttp.support.Origin
import dev.cloudlet.okhttp.support.Relay
import dev.cloudlet.okhttp.support.eventually
import dev.cloudlet.okhttp.support.fetch
import dev.cloudlet.okhttp.support.header
import dev.cloudlet.okhttp.support.reply
import okhttp3.CertificatePinner
import okhttp3.ConnectionPool
import okhttp3.ConnectionSpec
import okhttp3.Dispatcher
import okhttp3.Interceptor
import okhttp3.OkHttp
import okhttp3.OkHttpClient
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.DynamicTest
import org.junit.jupiter.api.DynamicTest.dynamicTest
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.TestFactory
import java.io.File
import java.net.InetSocketAddress
import java.net.Proxy
import java.util.concurrent.atomic.AtomicInteger

/** Runs each behaviour without the library and with it. Maven runs this on each version of OkHttp. */
class EquivalenceTest : Harness() {
    private val cloudCa by lazy { Authority(File(folder, "cloud"), "IP:127.0.0.1") }
    private val siteCa by lazy { Authority(File(folder, "site"), "DNS:node.test") }
    private val stranger = open(Origin()).apply { on("/token") { reply("${header("Authorization")}", NO_STORE) } }
    private val runs = AtomicInteger()

    @Test
    fun `this is the version of OkHttp that it is meant to be`() =
        assertEquals(System.getProperty("okhttp.expected"), OkHttp::class.java.getField("VERSION").get(null))

    @TestFactory
    fun `https through a node with TLS`() = table(isHttps = true, hasTls = true)

    @TestFactory
    fun `https through a node in plaintext`() = table(isHttps = true, hasTls = false)

    @TestFactory
    fun `http through a node with TLS`() = table(isHttps = false, hasTls = true)

    @TestFactory
    fun `with a node that has died`(): List<DynamicTest> {
        val setup = Setup(isHttps = false, hasTls = false)
        val cloudlets = setup.library().apply { client().fetch(setup.origin.url) }
        setup.node.close()
        assertEquals("DIRECT /", cloudlets.client().fetch(setup.origin.url))
        return BEHAVIOURS.map { dynamicTest(it.name) { assertEquals(it.expected, setup.run(it, cloudlets)) } }
    }

    private fun table(isHttps: Boolean, hasTls: Boolean): List<DynamicTest> {
        val setup = Setup(isHttps, hasTls)
        val guards = guards(isHttps, hasTls)
        return (BEHAVIOURS + guards).map { behaviour ->
            dynamicTest(behaviour.name) {
                assertEquals(behaviour.expected, setup.run(behaviour, null), "without the library")
                assertEquals(behaviour.expected, setup.run(behaviour, setup.library()), "with the library")
                if (behaviour in guards) {
                    assertEquals(0, setup.bytesToNode(), "bytes to the node")
                } else {
                    assertTrue(setup.hasNodeAskedOrigin(), "a node has taken part")
                }
            }
        }
    }

    /** What must not reach a node. */
    private fun guards(isHttps: Boolean, hasTls: Boolean) = listOfNotNull(
        Behaviour("a pin that matches", listOf("200 a")) {
            on("/a") { reply("a") }
            http.certificatePinner(pinner(CertificatePinner.pin(cloudCa.certificate)))
            listOf(get("/a"))
        }.takeIf { isHttps },
        Behaviour("a pin that does not", listOf("SSLPeerUnverifiedException")) {
            http.certificatePinner(pinner(CertificatePinner.pin(siteCa.certificate)))
            listOf(get("/a"))
        }.takeIf { isHttps },
        Behaviour("a ban on cleartext", listOf(if (isHttps) "200 a" else "UnknownServiceException")) {
            on("/a") { reply("a") }
            http.connectionSpecs(listOf(ConnectionSpec.MODERN_TLS))
            listOf(get("/a"))
        }.takeUnless { isHttps && hasTls },
        Behaviour("a proxy", listOf("200 secret")) {
            stranger.on("$base/a") { reply("secret") }
            http.proxy(Proxy(Proxy.Type.HTTP, InetSocketAddress("127.0.0.1", stranger.port)))
            listOf(get("/a"))
        }.takeUnless { isHttps },
        Behaviour("another server's token", listOf("200 secret")) {
            listOf(get("") { url(stranger.url + "/token").header("Authorization", "secret") })
        },
        Behaviour("a Host of an interceptor's", listOf("200 b.test", "200 b.test")) {
            on("/host") { reply("${header("Host")}") }
            val rename = Interceptor { it.proceed(it.request().newBuilder().header("Host", "b.test").build()) }
            listOf(http.interceptors(), http.networkInterceptors()).map { steps ->
                steps.add(rename)
                get("/host").also { steps.remove(rename) }
            }
        },
        Behaviour("an event stream", listOf("200 data")) {
            on("/events") { reply("data", NO_STORE) }
            listOf(get("/events") { header("Accept", "application/json, text/event-stream") })
        },
    )

    private fun pinner(pin: String) = CertificatePinner.Builder().add("127.0.0.1", pin).build()

    private inner class Setup(isHttps: Boolean, private val hasTls: Boolean) {
        val origin = if (isHttps) open(Origin(cloudCa)) else this@EquivalenceTest.origin
        private val tls = arrayOf("--tls-cert-file=${siteCa.certificateFile}", "--tls-key-file=${siteCa.keyFile}")
        val node = node("--origin-ca-file=${cloudCa.caFile}", *if (hasTls) tls else arrayOf(), origin = origin.url)
        private val relay = open(Relay(node.port))
        private val base = OkHttpClient.Builder()
            .sslSocketFactory(cloudCa.context().socketFactory, cloudCa.trustManager)
            .build()
        private lateinit var app: App
        private var sentBefore = 0L

        fun library() = cloudlets(relay.address) {
            if (hasTls) trust(siteCa.pem)
            exclude { this@Setup::app.isInitialized && app.isAway }
        }

        fun run(behaviour: Behaviour, library: Cloudlets?): List<Any?> {
            val http = base.newBuilder().connectionPool(ConnectionPool()).dispatcher(Dispatcher())
            // So that a short timeout is not spent on meeting the node.
            library?.install(base.newBuilder())?.build()?.fetch(stranger.url)
            eventually { library?.nodes.orEmpty().all { it.roundTripMillis != null || it.problem != null } }
            library?.install(http)
            sentBefore = relay.bytesSent.get()
            app = App(http, "/${runs.incrementAndGet()}", stranger, origin, folder)
            return behaviour.run(app)
        }

        fun bytesToNode() = relay.bytesSent.get() - sentBefore

        fun hasNodeAskedOrigin() =
            origin.asked.any { it.requestURI.path.startsWith("${app.base}/") && it.header("CDN-Loop") != null }
    }
}
