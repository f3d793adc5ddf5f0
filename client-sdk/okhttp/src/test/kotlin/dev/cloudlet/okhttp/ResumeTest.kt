package dev.cloudlet.okhttp

import com.sun.net.httpserver.HttpExchange
import dev.cloudlet.okhttp.support.Harness
import dev.cloudlet.okhttp.support.NO_STORE
import dev.cloudlet.okhttp.support.Relay
import dev.cloudlet.okhttp.support.call
import dev.cloudlet.okhttp.support.eventually
import dev.cloudlet.okhttp.support.hang
import dev.cloudlet.okhttp.support.header
import dev.cloudlet.okhttp.support.reply
import dev.cloudlet.okhttp.support.serve
import okhttp3.Cache
import okhttp3.CacheControl
import okhttp3.OkHttpClient
import okhttp3.Request
import org.junit.jupiter.api.Assertions.assertArrayEquals
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertNotEquals
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import org.junit.jupiter.params.ParameterizedTest
import org.junit.jupiter.params.provider.EnumSource
import org.junit.jupiter.params.provider.ValueSource
import java.io.ByteArrayOutputStream
import java.io.File
import java.io.IOException
import java.util.concurrent.TimeUnit.MILLISECONDS
import java.util.zip.GZIPOutputStream
import kotlin.random.Random

class ResumeTest : Harness() {
    private val body = Random(1).nextBytes(2 shl 20)
    private val other = Random(2).nextBytes(body.size)
    private val node by lazy { node() }
    private val relay by lazy { open(Relay(node.port)) }
    private val cloudlets by lazy { cloudlets(relay.address) }
    private val direct get() = origin.asked.filter { it.header("CDN-Loop") == null }

    private fun OkHttpClient.download(build: Request.Builder.() -> Unit = {}) =
        call(origin.url + "/large", build).execute().use {
            assertNotEquals(Source.DIRECT, Cloudlets.report(it).source)
            it.body.bytes()
        }

    private fun breakOff(handle: HttpExchange.() -> Unit) {
        origin.on("/large", handle)
        relay.after(500_000, relay::close)
    }

    @ParameterizedTest
    @EnumSource(names = ["KILLED", "CUT_OFF"])
    fun `a download outlives its node, and the app's cache gets all of it`(fault: Fault) {
        origin.on("/large") { serve(body, "1") }
        relay.after(500_000) { fault.cause(node, relay) }
        val events = Events()
        val http = cloudlets.client { cache(Cache(File(folder, "cache"), 8L shl 20)).eventListener(events) }
        assertArrayEquals(body, http.download())
        assertEquals(listOf("bodyStart", "bodyEnd ${body.size}", "released", "callEnd"), events.seen.drop(4))
        assertEquals("\"1\"", direct.single().header("If-Range"))
        assertArrayEquals(body, http.download { cacheControl(CacheControl.FORCE_CACHE) })
    }

    @Test
    fun `a range goes on within its bounds, also if its rest is not described again`() {
        breakOff { if (header("CDN-Loop") == null) serve(body, "1") else serve(body, "1", "Content-Type" to "a/b") }
        val part = cloudlets.client().download { header("Range", "bytes=1000-1500000") }
        assertArrayEquals(body.copyOfRange(1000, 1500001), part)
    }

    @Test
    fun `a zipped body goes on, with the credential that a network interceptor has added`() {
        val zipped = ByteArrayOutputStream().also { GZIPOutputStream(it).use { zip -> zip.write(body) } }.toByteArray()
        breakOff { serve(zipped, "1", "Content-Encoding" to "gzip") }
        val http = cloudlets.client {
            addNetworkInterceptor { it.proceed(it.request().newBuilder().header("Authorization", "secret").build()) }
        }
        assertArrayEquals(body, http.download())
        assertEquals("secret", direct.single().header("Authorization"))
    }

    @ParameterizedTest
    @ValueSource(strings = ["", "W/\"1\"", "\"1\""])
    fun `an origin that knows no ranges or lengths is read again`(tag: String) {
        breakOff {
            if (tag.isNotEmpty()) responseHeaders.set("ETag", tag)
            sendResponseHeaders(200, 0)
            responseBody.write(body)
        }
        assertArrayEquals(body, cloudlets.client().download())
        assertEquals(1, direct.size)
    }

    @ParameterizedTest
    @ValueSource(booleans = [true, false])
    fun `two versions are never joined`(hasTag: Boolean) {
        breakOff {
            val (bytes, tag) = if (header("CDN-Loop") != null) body to "1" else other to "2"
            if (hasTag) serve(bytes, tag) else reply(bytes)
        }
        assertThrows<IOException> { cloudlets.client().download() }
        assertEquals(1, direct.size)
    }

    @Test
    fun `a body that cannot be had twice survives a pause of the network`() {
        origin.on("/large") {
            reply(if (header("CDN-Loop") != null) body else other.also { relay.recover() }, NO_STORE)
        }
        relay.after(500_000, relay::stall)
        assertArrayEquals(body, cloudlets.client().download())
        eventually { direct.size == 1 }
    }

    @Test
    fun `a body that has all arrived outlives its connection`() {
        origin.on("/large") {
            sendResponseHeaders(200, 3)
            responseBody.apply { write(body, 0, 3) }.flush()
        }
        cloudlets.client().call(origin.url + "/large").execute().use {
            it.body.source().require(3)
            relay.close()
            assertArrayEquals(body.copyOf(3), it.body.bytes())
        }
        assertEquals(0, direct.size)
    }

    @Test
    fun `a live feed is not waited for a second time`() {
        origin.on("/large") {
            val isFirst = header("CDN-Loop") != null
            sendResponseHeaders(200, 0)
            if (isFirst) responseBody.write(ByteArray(body.size))
            while (true) responseBody.apply { write(0) }.flush().also { Thread.sleep(50) }
        }
        relay.after(500_000, relay::close)
        assertThrows<IOException> { cloudlets.client { readTimeout(1000, MILLISECONDS) }.download() }
    }

    @Test
    fun `a body goes on from the cloud if the site's link falls silent`() {
        origin.on("/large") {
            if (header("CDN-Loop") == null) return@on serve(body, "1")
            responseHeaders.set("ETag", "\"1\"")
            sendResponseHeaders(200, body.size.toLong())
            responseBody.apply { write(body, 0, 1000) }.flush()
            hang()
        }
        assertArrayEquals(body, cloudlets.client { readTimeout(3000, MILLISECONDS) }.download())
        assertEquals("bytes=1000-${body.size - 1}", direct.single().header("Range"))
    }
}
