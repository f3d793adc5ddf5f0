package dev.cloudlet

import dev.cloudlet.ffi.Call
import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.Head
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.async
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withTimeoutOrNull
import okhttp3.Interceptor
import okio.Buffer
import okio.Source
import okio.Timeout
import java.io.IOException
import java.io.InterruptedIOException
import java.net.SocketTimeoutException

/** A [call] as OkHttp's readers expect one: it blocks, heeds the [chain]'s cancel and timeout, and fails as I/O does. */
internal class Transfer(private val call: Call, private val chain: Interceptor.Chain) : Source {
    private val unread: Buffer = Buffer()

    /** Null if there is no reply to be had this way. */
    fun head(): Head? = try {
        await { call.head() }
    } catch (_: CloudletException) {
        null
    } catch (_: SocketTimeoutException) {
        null
    } catch (failure: IOException) {
        close()
        throw failure
    }

    override fun read(sink: Buffer, byteCount: Long): Long = try {
        if (unread.exhausted()) await { call.read() }?.let(unread::write)
        unread.read(sink, byteCount)
    } catch (failure: CloudletException) {
        throw IOException(failure.message, failure)
    } catch (closed: IllegalStateException) {
        throw IOException("closed", closed)
    }

    override fun timeout(): Timeout = Timeout.NONE

    override fun close(): Unit = call.close()

    private fun <T> await(step: suspend () -> T): T = try {
        runBlocking {
            val result = async(start = CoroutineStart.UNDISPATCHED) { step() }
            var waited = 0L
            do {
                if (chain.call().isCanceled()) throw IOException("Canceled")
                if (chain.readTimeoutMillis() in 1..waited) throw SocketTimeoutException("timeout")
                waited += POLL_MILLIS
            } while (withTimeoutOrNull(POLL_MILLIS) { result.join() } == null)
            result.await()
        }
    } catch (_: InterruptedException) {
        Thread.currentThread().interrupt()
        throw InterruptedIOException("interrupted")
    }

    private companion object {
        /** OkHttp does not tell an interceptor of a cancel. */
        const val POLL_MILLIS: Long = 50
    }
}
