package dev.cloudlet.okhttp.site

import okhttp3.Call
import okhttp3.ConnectionPool
import okhttp3.EventListener
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.io.IOException
import java.io.InterruptedIOException
import java.net.InetAddress
import java.util.concurrent.TimeUnit

/** The connection that all requests to one node share, and its signs of life. It is opened when it is needed. */
internal class Line(base: OkHttpClient, ip: InetAddress, val protocol: Protocol) {
    val pulse: Pulse = Pulse()

    val client: OkHttpClient = base.newBuilder()
        .dns { listOf(ip) }
        .socketFactory(pulse)
        .connectionPool(ConnectionPool(1, IDLE_SECONDS, TimeUnit.SECONDS))
        .eventListener(Steps())
        .build()

    private var pingedAt: Long = Long.MIN_VALUE
    private var isPinging: Boolean = false

    /** Makes one of the protocol's own requests, and gives it up after [timeoutMillis]. */
    fun <T> ask(request: Request, timeoutMillis: Long, read: (Response) -> T): T {
        val call = client.newCall(request)
        call.timeout().timeout(timeoutMillis, TimeUnit.MILLISECONDS)
        try {
            return call.execute().use(read)
        } catch (_: InterruptedIOException) {
            throw IOException("it is silent")
        }
    }

    /** How long the node has owed the next step of a handshake or a probe that [began] then. */
    fun owedMillis(began: Long): Long = pulse.owedSince?.let { now() - maxOf(it, began) } ?: 0

    /**
     * How long the node has been silent, for a caller who has been [waitingSince] for a reply or for more of one. The
     * origin may only be slow, so this pings the node at growing intervals, and counts from a ping that is unanswered.
     */
    @Synchronized
    fun silentMillis(waitingSince: Long): Long {
        val now = now()
        val quietSince = maxOf(waitingSince, pulse.heardAt)
        if (isPinging) return now - maxOf(quietSince, pingedAt - FIRST_PING_MILLIS)
        val pause = ((now - waitingSince) / 2).coerceIn(FIRST_PING_MILLIS, LONGEST_PAUSE_MILLIS)
        if (now - maxOf(quietSince, pingedAt) >= pause) {
            isPinging = true
            pingedAt = now
            Background.workers.execute(::ping)
        }
        return 0
    }

    /** Requests that are under way keep their connection. */
    fun close(): Unit = Background.workers.execute(client.connectionPool::evictAll)

    private fun ping() {
        try {
            ask(protocol.ping, PING_TIMEOUT_MILLIS) {}
        } catch (_: IOException) {
            // A node that is stopping takes no new request, and still finishes those that it has.
        } finally {
            synchronized(this) { isPinging = false }
        }
    }

    /** The signs of life where [pulse] sees no bytes. */
    private inner class Steps : EventListener() {
        override fun requestHeadersStart(call: Call): Unit = pulse.asked()

        override fun responseHeadersStart(call: Call): Unit = pulse.heard()
    }

    private companion object {
        const val IDLE_SECONDS: Long = 30
        const val FIRST_PING_MILLIS: Long = 25
        const val LONGEST_PAUSE_MILLIS: Long = 5000

        /** Longer than anyone waits for a silent node. */
        const val PING_TIMEOUT_MILLIS: Long = 65_000
    }
}
