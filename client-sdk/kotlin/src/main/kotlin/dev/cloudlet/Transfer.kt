package dev.cloudlet

import dev.cloudlet.ffi.Call
import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.Head
import dev.cloudlet.okhttp.detour.Hop
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.async
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withTimeoutOrNull
import okhttp3.Request
import okhttp3.Response
import okio.Buffer
import okio.Source
import okio.Timeout
import okio.buffer
import java.io.IOException
import java.io.InterruptedIOException
import java.net.SocketTimeoutException
import java.util.concurrent.TimeUnit

/** OkHttp does not tell an interceptor of a cancel. */
private const val POLL_MILLIS: Long = 20

/** A [call] as OkHttp's readers expect one: it blocks, heeds the app's cancel and timeouts, and fails as I/O does. */
internal class Transfer(private val call: Call, private val hop: Hop, private val request: Request) : Source {
    private val unread: Buffer = Buffer()
    private val timeout: Timeout = hop.readTimeout()

    /** Null if there is no reply to be had this way. The transfer is then closed. */
    fun send(): Response? {
        val sentAt = System.currentTimeMillis()
        var head: Head? = null
        try {
            head = blocking(hop) { call.head() }
        } catch (_: CloudletException) {
            // The cloud may have one.
        } finally {
            if (head == null) close()
        }
        return head?.let { responseOf(request, sentAt, it, buffer()) }
    }

    /** For any thread. */
    fun cancel() {
        runCatching(call::cancel)
    }

    override fun read(sink: Buffer, byteCount: Long): Long = try {
        if (unread.exhausted()) blocking(hop, timeout) { call.read() }?.let(unread::write)
        unread.read(sink, byteCount)
    } catch (failure: CloudletException) {
        throw IOException(failure.message, failure)
    } catch (closed: IllegalStateException) {
        throw IOException("closed", closed)
    }

    override fun timeout(): Timeout = timeout

    override fun close(): Unit = call.close()
}

private fun Hop.readTimeout(): Timeout = Timeout().timeout(chain.readTimeoutMillis().toLong(), TimeUnit.MILLISECONDS)

/** Waits for [step] as OkHttp would for a socket of [hop]. */
internal fun <T> blocking(hop: Hop, timeout: Timeout = hop.readTimeout(), step: suspend () -> T): T = try {
    runBlocking {
        val result = async(start = CoroutineStart.UNDISPATCHED) { step() }
        val began = System.nanoTime()
        do {
            hop.call.interruption()?.let { throw it }
            val now = System.nanoTime()
            val isLate = timeout.hasDeadline() && now - timeout.deadlineNanoTime() >= 0
            if (isLate || timeout.timeoutNanos() in 1..now - began) throw SocketTimeoutException("timeout")
        } while (withTimeoutOrNull(POLL_MILLIS) { result.join() } == null)
        result.await()
    }
} catch (_: InterruptedException) {
    Thread.currentThread().interrupt()
    throw InterruptedIOException("interrupted")
}
