package dev.cloudlet.android

import android.content.Context
import android.security.net.config.ConfigNetworkSecurityPolicy
import dev.cloudlet.okhttp.Cloudlets
import dev.cloudlet.okhttp.Platform
import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.Source
import libcore.net.NetworkSecurityPolicy
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.internal.platform.Android10Platform
import okhttp3.mockwebserver.Dispatcher
import okhttp3.mockwebserver.MockResponse
import okhttp3.mockwebserver.MockWebServer
import okhttp3.mockwebserver.RecordedRequest
import okhttp3.tls.HandshakeCertificates
import okhttp3.tls.HeldCertificate
import org.junit.After
import org.robolectric.annotation.Config
import java.io.Closeable
import java.net.InetAddress
import java.net.UnknownServiceException
import java.util.concurrent.TimeUnit
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith

/** Where the node is advertised. [onLoopback] turns it back before anything is sent. */
private const val ON_SITE = "192.0.2.7"

@Config(sdk = [28, 34, 35])
class WholePathTest : AndroidTest() {
    private val opened = mutableListOf<Closeable>()
    private val origin by lazy { serve(MockWebServer()) }
    private val url by lazy { "http://127.0.0.1:${origin.port}/menu" }
    private val node by lazy { Node(url.removeSuffix("/menu"), folder.newFolder()).also(opened::add) }

    @After
    fun finish() = opened.asReversed().forEach(Closeable::close)

    @Test
    fun `a node that is found serves a call`() {
        advertise()
        val cloudlets = build(application)
        val http = meet(cloudlets)
        assertEquals(listOf(node.address), cloudlets.nodes.map { it.address })
        val asked = origin.requestCount
        assertEquals(Source.LOCAL, get(http).source)
        assertEquals(asked, origin.requestCount)
    }

    @Test
    fun `on another network the client forgets its nodes and searches again`() {
        advertise()
        val cloudlets = build(application)
        val http = meet(cloudlets)
        FakeNsd.reset()

        FakeConnectivity.join(FakeConnectivity.wifi)
        assertEquals(emptyList(), cloudlets.nodes)
        assertEquals(Source.DIRECT, get(http).source)
        await("a new search has begun") { FakeNsd.listeners.isNotEmpty() }
        FakeNsd.listeners.single().onServiceFound(advertise())
        await("the node serves again") { get(http).source == Source.LOCAL }

        cloudlets.close()
        assertEquals(0, FakeConnectivity.callbacks)
    }

    @Test
    @Config(sdk = [21])
    fun `on Android 5 a listed node serves calls, before and after a change of network`() {
        val cloudlets = build(application) { node(node.address) }
        val http = meet(cloudlets)
        FakeConnectivity.join(FakeConnectivity.wifi)
        assertEquals(emptyList(), cloudlets.nodes)
        await("the node serves again") { get(http).source == Source.LOCAL }
    }

    @Test
    fun `a ban on cleartext holds, though the node has the reply and speaks TLS`() {
        advertise()
        val http = meet(build(application))
        enforce(app(apk("""<base-config cleartextTrafficPermitted="false" />""")))
        // A real ban is there from the start, before OkHttp has a connection to reuse.
        http.connectionPool.evictAll()
        val without = assertFailsWith<UnknownServiceException> { get(OkHttpClient()) }
        assertEquals(without.message, assertFailsWith<UnknownServiceException> { get(http) }.message)
    }

    @Test
    fun `a host that the app's configuration pins goes direct`() {
        val held = HeldCertificate.Builder().addSubjectAlternativeName("127.0.0.1").build()
        val tls = HandshakeCertificates.Builder().heldCertificate(held).addTrustedCertificate(held.certificate).build()
        val bank = serve(MockWebServer().apply { useHttps(tls.sslSocketFactory(), false) })
        advertise()
        val app = app(apk("<domain-config><domain>127.0.0.1</domain>$PIN_SET</domain-config>"))
        val http = meet(build(app)).newBuilder().sslSocketFactory(tls.sslSocketFactory(), tls.trustManager).build()
        val report = get(http, "https://127.0.0.1:${bank.port}/menu")
        assertEquals(Source.DIRECT, report.source)
        assertContains(report.reason, "pinned")
    }

    private fun serve(server: MockWebServer) = server.apply {
        dispatcher = object : Dispatcher() {
            override fun dispatch(request: RecordedRequest) =
                MockResponse().setHeader("Cache-Control", "public, max-age=600").setBody("soup")
        }
        start(InetAddress.getByName("127.0.0.1"), 0)
        opened += this
    }

    private fun advertise() = FakeNsd.advertise("node", ON_SITE, proxy = node.address.substringAfter(':'))

    /** With a deadline that a healthy node meets even on a busy machine. */
    private fun build(app: Context, more: Cloudlets.Builder.() -> Unit = {}) = Cloudlets.builder()
        .trust(node.caPem)
        .platform(onLoopback(AndroidPlatform(app)))
        .deadline(5, TimeUnit.SECONDS)
        .apply(more)
        .build()
        .also(opened::add)

    private fun onLoopback(android: Platform) = object : Platform by android {
        override fun search(found: Platform.Found) = android.search { found.node(it.replace(ON_SITE, "127.0.0.1")) }
    }

    private fun meet(cloudlets: Cloudlets) = cloudlets.install(OkHttpClient.Builder()).build().also { http ->
        await("the node has the menu") { get(http).source == Source.LOCAL }
    }

    private fun get(http: OkHttpClient, url: String = this.url): Report =
        http.newCall(Request.Builder().url(url).build()).execute().use {
            assertEquals("soup", it.body!!.string())
            Cloudlets.report(it)
        }

    /** Does with [app]'s Network Security Configuration what Android does when a process starts. */
    private fun enforce(app: Context) {
        val before = NetworkSecurityPolicy.getInstance()
        opened += Closeable { NetworkSecurityPolicy.setInstance(before) }
        NetworkSecurityPolicy.setInstance(ConfigNetworkSecurityPolicy(androidsOwnConfig(app)))
    }

    private companion object {
        // OkHttp sees a JVM here, and so has to be told to ask Android's policy.
        init {
            val platform = object : okhttp3.internal.platform.Platform() {
                override fun isCleartextTrafficPermitted(hostname: String) =
                    Android10Platform().isCleartextTrafficPermitted(hostname)
            }
            okhttp3.internal.platform.Platform.resetForTests(platform)
        }
    }
}
