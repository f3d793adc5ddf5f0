package dev.cloudlet

import dev.cloudlet.example.example
import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.Source
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.flow.toList
import kotlinx.coroutines.launch
import kotlinx.coroutines.runBlocking
import java.io.File
import java.io.IOException
import java.util.concurrent.CountDownLatch
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertIs

class CloudletTest : Harness() {
    private fun Reply.summary() = "$source ${text()}"

    @Test
    fun `a reply comes from the cloudlet, and from the cloud once that is frozen or dead`(): Unit = runBlocking {
        val node = node()
        val cloudlet = client(node)
        assertEquals("ORIGIN /a", cloudlet.get("$origin/a").summary())
        assertEquals("LOCAL /a", cloudlet.get("$origin/a").summary())
        node.freeze()
        assertEquals("DIRECT /a", cloudlet.get("$origin/a").summary())
        assertContains(cloudlet.cloudlets.single().problem!!, "silent")
        node.close()
        cloudlet.networkChanged()
        assertEquals("DIRECT /a", cloudlet.get("$origin/a").summary())
    }

    @Test
    fun `a token is added unless the request has its own`(): Unit = runBlocking {
        on("/me") { reply(requestHeaders["Authorization"]!!.single().toByteArray()) }
        Cloudlet(tokenProvider = { it.substringAfter('?') }).use {
            assertEquals("Bearer a", it.get("$origin/me?a").text())
            assertEquals("own", it.get("$origin/me?a", mapOf("Authorization" to "own")).text())
        }
    }

    @Test
    fun `a large body streams whole`(): Unit = runBlocking {
        val body = Random(1).nextBytes(5 shl 20)
        on("/large") { reply(body) }
        val pieces = client(node()).stream("$origin/large") { it.body.toList() }
        assertContentEquals(body, pieces.reduce(ByteArray::plus))
    }

    @Test
    fun `the gets of a batch run together, and fail apart`(): Unit = runBlocking {
        val all = CountDownLatch(8)
        on("/together") {
            all.countDown()
            all.await()
            reply(requestURI.query.toByteArray())
        }
        val results = client(node()).getAll((0..7).map { "$origin/together?$it" } + "no URL")
        assertEquals((0..7).map(Int::toString), results.take(8).map { it.getOrThrow().text() })
        assertIs<CloudletException.InvalidUrl>(results.last().exceptionOrNull())
    }

    @Test
    fun `a computation is cached, and a change is sent each time`(): Unit = runBlocking {
        on("/reverse") { reply(requestBody.readBytes().reversedArray()) }
        val cloudlet = client(node("--cache-post=1KiB"))
        assertEquals("ORIGIN cba", cloudlet.compute("$origin/reverse", "abc".toByteArray()).summary())
        assertEquals("LOCAL cba", cloudlet.compute("$origin/reverse", "abc".toByteArray()).summary())
        assertEquals("DIRECT cba", cloudlet.send("POST", "$origin/reverse", "abc".toByteArray()).summary())
        assertEquals(2, asked.size)
    }

    @Test
    fun `the device cache survives a restart without a network`(): Unit = runBlocking {
        val node = node()
        val cache = DeviceCache(File(folder, "device"))
        client(node, cache).use { assertEquals("ORIGIN /a", it.get("$origin/a").summary()) }
        node.close()
        server.stop(0)
        assertEquals("DEVICE /a", client(node, cache).get("$origin/a").summary())
        assertFailsWith<CloudletException.Storage> { client(node, cache) }
    }

    @Test
    fun `cancelling a coroutine hangs up`(): Unit = runBlocking {
        val (started, hungUp) = List(2) { CompletableDeferred<Unit>() }
        on("/endless") {
            sendResponseHeaders(200, 0)
            started.complete(Unit)
            try {
                while (true) responseBody.write(ByteArray(1024))
            } catch (_: IOException) {
                hungUp.complete(Unit)
            }
        }
        Cloudlet().use { cloudlet ->
            val download = launch { cloudlet.stream("$origin/endless") { it.body.collect {} } }
            started.await()
            download.cancelAndJoin()
            hungUp.await()
        }
    }

    @Test
    fun `bad input and no network are errors of their own`(): Unit = runBlocking {
        assertFailsWith<CloudletException.InvalidAddress> { Cloudlet("no-port") }
        assertFailsWith<CloudletException.InvalidCertificate> { Cloudlet(ca = "not PEM") }
        Cloudlet().use {
            assertFailsWith<CloudletException.InvalidUrl> { it.get("example.com/a") }
            assertFailsWith<CloudletException.InvalidRequest> { it.get(origin, mapOf("a" to "\n")) }
            assertFailsWith<CloudletException.InvalidRequest> { it.send("NO METHOD", origin) }
            assertFailsWith<CloudletException.InvalidCertificate> { it.found(listOf("127.0.0.1:1")) }
            assertEquals(Source.DIRECT, it.get(origin).source)
            server.stop(0)
            assertFailsWith<CloudletException.Unreachable> { it.get(origin) }
        }
    }

    @Test
    fun `the example runs, and is the one in the manual`(): Unit = runBlocking {
        val example = File("src/test/kotlin/dev/cloudlet/Example.kt").readText().substringAfter("\n\n")
        assertContains(File("../../docs/sdk.md").readText(), "```kotlin\n$example```")
        example(node().address, "$origin/menu", File(folder, "device"))
        assertEquals(setOf("/menu"), asked.map { it.requestURI.path }.toSet())
    }
}
