package dev.cloudlet

import dev.cloudlet.ffi.Call
import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.Head
import dev.cloudlet.okhttp.detour.Hop
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.async
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withTimeoutOrNull
import okio.Buffer
import okio.Source
import okio.Timeout
import java.io.IOException
import java.io.InterruptedIOException
import java.net.SocketTimeoutException

/** OkHttp does not tell an interceptor of a cancel. */
private const val POLL_MILLIS: Long = 20

/** A [call] as OkHttp's readers expect one: it blocks, heeds the app's cancel and timeouts, and fails as I/O does. */
internal class Transfer(private val call: Call, private val hop: Hop) : Source {
    private val unread: Buffer = Buffer()

    /** Null if there is no reply to be had this way. The transfer is then closed. */
    fun head(): Head? {
        var head: Head? = null
        try {
            head = blocking(hop) { call.head() }
        } catch (_: CloudletException) {
            // The cloud may have one.
        } finally {
            if (head == null) close()
        }
        return head
    }

    override fun read(sink: Buffer, byteCount: Long): Long = try {
        if (unread.exhausted()) blocking(hop) { call.read() }?.let(unread::write)
        unread.read(sink, byteCount)
    } catch (failure: CloudletException) {
        throw IOException(failure.message, failure)
    } catch (closed: IllegalStateException) {
        throw IOException("closed", closed)
    }

    override fun timeout(): Timeout = Timeout.NONE

    override fun close(): Unit = call.close()
}

/** Waits for [step] as OkHttp would for a socket of [hop]. */
internal fun <T> blocking(hop: Hop, step: suspend () -> T): T = try {
    runBlocking {
        val result = async(start = CoroutineStart.UNDISPATCHED) { step() }
        var waited = 0L
        do {
            hop.call.interruption()?.let { throw it }
            if (hop.chain.readTimeoutMillis() in 1..waited) throw SocketTimeoutException("timeout")
            waited += POLL_MILLIS
        } while (withTimeoutOrNull(POLL_MILLIS) { result.join() } == null)
        result.await()
    }
} catch (_: InterruptedException) {
    Thread.currentThread().interrupt()
    throw InterruptedIOException("interrupted")
}
