package dev.cloudlet

import okhttp3.Cache
import okhttp3.CacheControl
import okhttp3.Call
import okhttp3.CertificatePinner
import okhttp3.ConnectionSpec
import okhttp3.Dns
import okhttp3.EventListener
import okhttp3.OkHttpClient
import okhttp3.Request
import java.io.File
import java.io.InterruptedIOException
import java.net.ProtocolException
import java.net.UnknownHostException
import java.net.UnknownServiceException
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.CountDownLatch
import java.util.concurrent.TimeUnit
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith

/** The interceptor leaves the rest of the app's client as it is. */
class AppSettingsTest : Harness() {
    @Test
    fun `the call timeout holds, for the head and for the body`() {
        val never = CountDownLatch(1)
        on("/slow") {
            if (requestURI.query == "body") sendResponseHeaders(200, 0).also { responseBody.apply { write(1) }.flush() }
            never.await()
        }
        val http = http(client(node())).readTimeout(0, TimeUnit.SECONDS).callTimeout(700, TimeUnit.MILLISECONDS).build()
        for (part in listOf("head", "body")) {
            assertEquals("timeout", assertFailsWith<InterruptedIOException> { http.fetch("/slow?$part") }.message)
        }
        http(client(node())).readTimeout(0, TimeUnit.SECONDS).build().call("/slow?body").execute().use {
            it.body.source().timeout().deadline(200, TimeUnit.MILLISECONDS)
            assertFailsWith<InterruptedIOException> { it.body.bytes() }
        }
        never.countDown()
    }

    @Test
    fun `the app's cache is filled, and never goes back to an older version`() {
        var version = "1"
        on("/a") {
            reply(
                version.toByteArray(),
                200,
                "ETag" to "\"$version\"",
                "Cache-Control" to "max-age=0, s-maxage=600",
            )
        }
        val away = OkHttpClient.Builder().cache(Cache(File(folder, "okhttp"), 1L shl 20)).build()
        val http = away.newBuilder().addInterceptor(CloudletInterceptor(client(node()))).build()
        assertEquals("origin 1", http.fetch("/a"))
        assertEquals("okhttp 1", http.fetch("/a") { cacheControl(CacheControl.FORCE_CACHE) })
        version = "2"
        assertEquals("okhttp 2", away.fetch("/a"))
        assertEquals("origin 2", http.fetch("/a"))
    }

    @Test
    fun `the authenticator, network interceptors and the listener each run once, wherever the reply is from`() {
        on("/private") {
            val sent = listOf("Authorization", "X-Signed").map(requestHeaders::getFirst)
            reply("$sent".toByteArray(), if (sent[0] == null) 401 else 200, "Cache-Control" to "no-store")
        }
        val seen = CopyOnWriteArrayList<String>()
        val listener = object : EventListener() {
            override fun responseBodyEnd(call: Call, byteCount: Long) = Unit.also { seen += "body" }

            override fun callEnd(call: Call) = Unit.also { seen += "end" }
        }
        for ((source, cloudlet) in listOf("origin" to client(node()), "okhttp" to client(node(prefix = "/other")))) {
            seen.clear()
            val http = http(cloudlet).eventListener(listener)
                .authenticator { _, refusal -> refusal.request.newBuilder().header("Authorization", "ann").build() }
                .addNetworkInterceptor {
                    seen += "to ${it.connection()?.route()?.address?.url?.host}"
                    it.proceed(it.request().newBuilder().header("X-Signed", "yes").build())
                }
            assertEquals("$source [ann, yes]", http.build().fetch("/private"))
            assertEquals(listOf("to 127.0.0.1", "body", "to 127.0.0.1", "body", "end"), seen)
        }
    }

    @Test
    fun `a pinned host goes direct unless the app allows it, and a ban on cleartext holds`() {
        val config = File(folder, "routes.toml")
        config.writeText("""route = [{ host = "cloud.test", origin = "$origin" }]""")
        val interceptor = CloudletInterceptor(client(node("--config=$config")))
        val pinner = CertificatePinner.Builder().add("cloud.test", "sha256/${"A".repeat(43)}=").build()
        val base = OkHttpClient.Builder().dns(Dns { throw UnknownHostException(it) }).build()
        val secure: Request.Builder.() -> Unit = { url("https://cloud.test/a") }

        val pinned = base.newBuilder().certificatePinner(pinner).build()
        assertFailsWith<UnknownHostException> {
            pinned.newBuilder().addInterceptor(interceptor).build().fetch("", secure)
        }
        assertEquals(
            "origin /a",
            pinned.newBuilder().addInterceptor(interceptor.allowingPinned()).build().fetch("", secure),
        )

        val strict = base.newBuilder().connectionSpecs(
            listOf(ConnectionSpec.MODERN_TLS),
        ).addInterceptor(interceptor).build()
        assertFailsWith<UnknownServiceException> { strict.fetch("/a") }
        assertFailsWith<UnknownHostException> { strict.fetch("", secure) }
    }

    @Test
    fun `a 407, and a Host of an interceptor's, are left to OkHttp`() {
        on("/odd") { reply(ByteArray(0), 407, "Cache-Control" to "no-store") }
        on("/host") { reply(requestHeaders.getFirst("Host").toByteArray()) }
        val http = http(client(node()))
        assertFailsWith<ProtocolException> { http.build().fetch("/odd") }
        http.addNetworkInterceptor { it.proceed(it.request().newBuilder().header("Host", "b.test").build()) }
        assertEquals("okhttp b.test", http.build().fetch("/host"))
    }

    @Test
    fun `a logout clears the device cache`() {
        val node = node()
        val cloudlet = client(node, DeviceCache(File(folder, "device")))
        val http = http(cloudlet).build()
        assertEquals(listOf("origin /a", "device /a"), List(2) { http.fetch("/a") })
        cloudlet.clearCache()
        assertEquals("local /a", http.fetch("/a"))
        node.close()
        assertEquals("device /a", http.fetch("/a"))
    }

    @Test
    fun `the builder refuses a wrong address`() {
        assertFailsWith<IllegalArgumentException> { Cloudlet.builder().cloudlet("no-port").build() }
    }
}
