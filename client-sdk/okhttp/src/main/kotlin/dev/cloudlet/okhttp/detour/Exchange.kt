package dev.cloudlet.okhttp.detour

import okhttp3.Call
import okhttp3.Connection
import okhttp3.EventListener
import okhttp3.Interceptor
import okhttp3.Request
import okhttp3.Response
import okio.Buffer
import okio.ForwardingSource
import okio.Source
import java.io.IOException
import java.util.concurrent.atomic.AtomicBoolean

/**
 * One request and its reply on a [connection] that is not the app's call's own, made to look as if it were: the app's
 * network interceptors run around [send], and its event listener hears of each step.
 */
internal class Exchange(
    private val hop: Hop,
    private val connection: Connection,
    /** Breaks off the body, from any thread. */
    val cancel: () -> Unit,
    private val send: (Request) -> Response,
) {
    private val call: Call = hop.call.call
    private val done: AtomicBoolean = AtomicBoolean()

    /** Once the exchange is done, the app hears no more of it. */
    private val events: EventListener get() = if (isDone) EventListener.NONE else hop.call.events

    val isDone: Boolean get() = done.get()

    fun run(request: Request): Response {
        events.connectionAcquired(call, connection)
        try {
            return NetworkChain(0, request).proceed(request)
        } catch (failure: Throwable) {
            abandon()
            throw failure
        }
    }

    /** Ends an exchange whose reply the app will not get. */
    fun abandon(): Unit = finish(null) {}

    private fun transmit(request: Request): Response {
        events.requestHeadersStart(call)
        events.requestHeadersEnd(call, request)
        val response = try {
            send(request)
        } catch (failure: IOException) {
            events.responseFailed(call, failure)
            throw failure
        }
        events.responseHeadersStart(call)
        events.responseHeadersEnd(call, response)
        return response.withSource { Body(it, response.body.contentLength()) }
    }

    private fun finish(failure: IOException?, report: EventListener.() -> Unit) {
        if (!done.compareAndSet(false, true)) return
        hop.call.events.report()
        hop.call.events.connectionReleased(call, connection)
        hop.call.closed(this, failure)
    }

    private inner class NetworkChain(private val next: Int, private val request: Request) :
        Interceptor.Chain by hop.chain {
        private var calls: Int = 0

        override fun request(): Request = request

        override fun connection(): Connection = connection

        override fun proceed(request: Request): Response {
            check(++calls == 1) { "a network interceptor must call proceed() exactly once" }
            val interceptor = hop.client.networkInterceptors.getOrNull(next) ?: return transmit(request)
            val chain = NetworkChain(next + 1, request)
            return interceptor.intercept(chain).also {
                check(chain.calls == 1) { "network interceptor $interceptor must call proceed() exactly once" }
            }
        }
    }

    private inner class Body(source: Source, private val length: Long) : ForwardingSource(source) {
        private var count: Long = 0
        private var hasStarted: Boolean = false

        init {
            if (length == 0L) complete()
        }

        override fun read(sink: Buffer, byteCount: Long): Long {
            val read = try {
                if (!isDone) hop.call.interruption()?.let { throw it }
                super.read(sink, byteCount)
            } catch (cause: IOException) {
                val failure = hop.call.interruption() ?: cause
                finish(failure) { responseFailed(call, failure) }
                super.close()
                throw failure
            }
            start()
            count += maxOf(read, 0)
            if (read < 0 || count == length) complete()
            return read
        }

        override fun close() {
            super.close()
            complete()
        }

        private fun start() {
            if (!hasStarted) events.responseBodyStart(call)
            hasStarted = true
        }

        private fun complete() {
            start()
            finish(null) { responseBodyEnd(call, count) }
        }
    }
}
