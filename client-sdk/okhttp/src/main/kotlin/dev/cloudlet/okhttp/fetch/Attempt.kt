package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.detour.Exchange
import dev.cloudlet.okhttp.site.now
import okhttp3.Call
import okhttp3.EventListener
import okhttp3.Headers
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.io.IOException
import java.util.concurrent.TimeUnit

/**
 * One try at a [fetch], by a call of the library's own. That call only carries bytes: redirects, cookies and the cache
 * are the business of the app's call.
 */
internal abstract class Attempt(val fetch: Fetch) {
    val began: Long = now()

    /** When the request was sent, once there is a connection. */
    @Volatile var sentAt: Long? = null
        private set

    /** Whether a reply has been handed to the app's network interceptors. */
    @Volatile var hasReplied: Boolean = false
        private set

    @Volatile var exchange: Exchange? = null
        private set

    @Volatile var isCancelled: Boolean = false
        private set

    /** Whether the app's network interceptors have the request, and have not passed it on. */
    val isBeingPrepared: Boolean get() = exchange != null && sentAt == null

    /** The attempt that brings the rest of this one's body. */
    @Volatile var successor: Attempt? = null

    @Volatile private var call: Call? = null
    private lateinit var reply: Response

    /** A client that connects to the server, and has no interceptor, cache or cookies. */
    protected abstract fun client(): OkHttpClient.Builder

    /** What that client is asked, so that it connects to the right place. */
    protected abstract fun destination(): Request

    /** Sends [request], which is for the cloud, on the connection of [chain]. */
    protected abstract fun send(chain: Interceptor.Chain, request: Request): Response

    fun run(): Response {
        val client = client()
            .readTimeout(fetch.readTimeoutMillis, TimeUnit.MILLISECONDS)
            .eventListener(if (fetch.isForRest) EventListener.NONE else ConnectionEvents(this))
            .addNetworkInterceptor(Interceptor { carry(it) })
        val call = client.build().newCall(destination())
        this.call = call
        if (isCancelled) call.cancel()
        call.execute()
        return reply
    }

    /** Also breaks off the body. */
    fun cancel() {
        isCancelled = true
        call?.cancel()
        successor?.cancel()
    }

    private fun carry(chain: Interceptor.Chain): Response {
        val transmit = { request: Request ->
            sentAt = now()
            send(chain, request).also { hasReplied = true }
        }
        val connection = chain.connection().takeUnless { fetch.isForRest }
        val exchange = connection?.let { Exchange(fetch.hop, it, { cancel() }, transmit) }
        sentAt = null
        this.exchange = exchange
        if (isCancelled) throw IOException("Canceled")
        reply = exchange?.run(fetch.request) ?: transmit(fetch.request)
        // This call gets a blank reply, so that it neither follows it up nor unzips it.
        return reply.newBuilder().code(200).headers(Headers.headersOf()).build()
    }
}
