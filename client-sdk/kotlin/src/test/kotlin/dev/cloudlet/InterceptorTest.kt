package dev.cloudlet

import okhttp3.Cookie
import okhttp3.CookieJar
import okhttp3.HttpUrl
import okhttp3.RequestBody.Companion.toRequestBody
import java.io.ByteArrayOutputStream
import java.io.IOException
import java.net.SocketTimeoutException
import java.util.concurrent.CountDownLatch
import java.util.concurrent.TimeUnit
import java.util.zip.GZIPOutputStream
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith

class InterceptorTest : Harness() {
    @Test
    fun `gets go through the cloudlet, and through OkHttp once that is frozen`() {
        val node = node()
        assertEquals("okhttp /a", http(client(node).apply { close() }).build().fetch("/a"))
        val http = http(client(node)).build()
        assertEquals("origin /a", http.fetch("/a"))
        assertEquals("local /a", http.fetch("/a"))
        assertEquals("local a", http.fetch("/a") { header("Range", "bytes=1-") })
        node.freeze()
        assertEquals("okhttp /a", http.fetch("/a"))
    }

    @Test
    fun `a change is sent once, and the next get sees it`() {
        var stored = "old".toByteArray()
        on("/note") {
            if (requestMethod == "PUT") stored = requestBody.readBytes()
            reply(stored)
        }
        val http = http(client(node(), DeviceCache())).build()
        assertEquals("origin old", http.fetch("/note"))
        assertEquals("device old", http.fetch("/note"))
        assertEquals("okhttp new", http.fetch("/note") { put("new".toRequestBody()) })
        assertEquals("origin new", http.fetch("/note"))
        assertEquals(listOf("GET", "PUT", "GET"), asked.map { it.requestMethod })
    }

    @Test
    fun `gzip, cookies and redirects work as they do without it`() {
        val zipped = ByteArrayOutputStream().also { GZIPOutputStream(it).use { zip -> zip.write("hi".toByteArray()) } }
        on("/zipped") { reply(zipped.toByteArray(), 200, "Content-Encoding" to "gzip") }
        on("/login") { reply(ByteArray(0), 200, "Set-Cookie" to "user=ann") }
        on("/me") { reply(requestHeaders.getFirst("Cookie").toByteArray(), 200, "Cache-Control" to "no-store") }
        on("/moved") { reply(ByteArray(0), 302, "Location" to "/there") }
        val jar = object : CookieJar {
            var cookies = emptyList<Cookie>()

            override fun loadForRequest(url: HttpUrl) = cookies

            override fun saveFromResponse(url: HttpUrl, cookies: List<Cookie>) {
                this.cookies = cookies
            }
        }
        val http = http(client(node())).cookieJar(jar).build()
        assertEquals("origin hi", http.fetch("/zipped"))
        assertEquals("origin ", http.fetch("/login"))
        assertEquals("origin user=ann", http.fetch("/me"))
        assertEquals("origin /there", http.fetch("/moved"))
        assertEquals(1, asked.count { it.requestURI.path == "/moved" })
        assertEquals(302, http.newBuilder().followRedirects(false).build().call("/moved").execute().use { it.code })
    }

    @Test
    fun `a download outlives its node`() {
        val body = Random(1).nextBytes(32 shl 20)
        on("/large") { reply(body, 200, "ETag" to "\"1\"") }
        val node = node()
        http(client(node)).build().call("/large").execute().use {
            val start = it.body.source().readByteArray(1000)
            node.close()
            assertContentEquals(body, start + it.body.source().readByteArray())
        }
        assertEquals("\"1\"", asked.last().requestHeaders.getFirst("If-Range"))
    }

    @Test
    fun `with no network, the device has what it has seen`() {
        on("/expired") { reply("kept".toByteArray(), 200, "Cache-Control" to "max-age=0", "ETag" to "\"1\"") }
        val node = node()
        val http = http(client(node, DeviceCache())).build()
        assertEquals("origin kept", http.fetch("/expired"))
        node.close()
        server.stop(0)
        assertEquals("offline kept", http.fetch("/expired"))
        assertFailsWith<IOException> { http.fetch("/unseen") }
    }

    @Test
    fun `a cancel and a read timeout end the wait`() {
        val never = CountDownLatch(1)
        val http = http(client(node())).build()
        val cancelled = http.call("/slow?1")
        on("/slow") {
            cancelled.cancel()
            never.await()
        }
        assertEquals("Canceled", assertFailsWith<IOException> { cancelled.execute() }.message)
        val hasty = http.newBuilder().readTimeout(200, TimeUnit.MILLISECONDS).build()
        assertFailsWith<SocketTimeoutException> { hasty.fetch("/slow?2") }
        never.countDown()
    }
}
