package dev.cloudlet

import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.Reach
import dev.cloudlet.ffi.RequestKind
import dev.cloudlet.ffi.Source
import dev.cloudlet.okhttp.detour.Exchange
import dev.cloudlet.okhttp.detour.Hop
import dev.cloudlet.okhttp.detour.Router
import dev.cloudlet.okhttp.detour.hasOwnHost
import dev.cloudlet.okhttp.detour.isAboutItsConnection
import kotlinx.coroutines.runBlocking
import okhttp3.Request
import okhttp3.Response
import java.io.IOException

/** Tags a request that has met this [failure], and may now have any copy on the device. */
internal class Offline(val failure: IOException)

/** Sends each request either to the Rust core, or OkHttp's own way. */
internal data class CoreRouter(
    private val cloudlet: Cloudlet,
    private val accepts: (Request) -> Boolean,
    private val allowsPinned: Boolean,
) : Router {
    fun mayHaveCopy(request: Request): Boolean = cloudlet.hasCache && request.method == "GET" && accepts(request)

    override fun route(hop: Hop): Response {
        val offline = hop.request.tag(Offline::class.java)
        if (!accepts(hop.request)) return if (offline == null) hop.proceed() else throw offline.failure
        val response = when {
            !isAllowed(hop) -> null

            offline != null -> exchange(hop, Reach.DEVICE)

            // Asked first, so that the app's network interceptors do not run for a request that then goes the usual way.
            isServed(hop) -> fromSite(hop)

            else -> freshCopy(hop)
        }
        return response ?: if (offline == null) proceed(hop) else throw offline.failure
    }

    private fun isAllowed(hop: Hop): Boolean = hop.obstacle() == null &&
        (allowsPinned || !hop.isPinned) &&
        cloudlet.plaintextHosts.all { hop.allowsCleartext && hop.call.internals.permitsCleartext(it) }

    private fun isServed(hop: Hop): Boolean =
        unlessCoreFails { blocking(hop) { cloudlet.serves(hop.request.url.toString()) } } == true

    private fun fromSite(hop: Hop): Response? {
        val response = exchange(hop, Reach.CLOUDLETS) ?: return null
        if (response.source == Source.ORIGIN || !hop.mayHaveNewerThan(response)) return response
        response.close()
        changed(hop)
        return exchange(hop, Reach.CLOUDLETS)
    }

    private fun proceed(hop: Hop): Response {
        try {
            // A reload has passed over a copy on the device, which the next request must not go back to.
            return hop.proceed().also { if (hop.isReload && it.code != 304 && it.code < 500) changed(hop) }
        } finally {
            // Even a request that fails may have had its effect.
            if (hop.isChange) changed(hop)
        }
    }

    private fun changed(hop: Hop) {
        runCatching { runBlocking { cloudlet.changed(hop.request.url.toString()) } }
    }

    /** Like a hit in OkHttp's cache, this runs no network interceptor. */
    private fun freshCopy(hop: Hop): Response? {
        val copy = if (cloudlet.hasCache) prepare(hop, hop.request, Reach.DEVICE)?.send() else null
        if (copy?.source == Source.DEVICE) return copy
        copy?.close()
        return null
    }

    private fun exchange(hop: Hop, reach: Reach): Response? {
        var source: Source? = null
        var transfer: Transfer? = null
        val exchange = Exchange(hop, CoreConnection(hop), cancel = { transfer?.cancel() }) { request ->
            transfer = prepare(hop, request, reach)
            val response = transfer?.send() ?: throw IOException("no cloudlet has served the request")
            response.also { source = it.source }
        }
        val response = try {
            exchange.run(hop.request)
        } catch (failure: IOException) {
            // Also if it is an interceptor that refuses this connection, since it may well take the cloud's.
            if (source == null && hop.call.interruption() == null) return null
            throw failure
        }
        if (response.isAboutItsConnection) return null.also { response.close() }
        hop.call.opened(exchange)
        return response.newBuilder().request(response.request.tagged(source)).build()
    }

    private fun prepare(hop: Hop, request: Request, reach: Reach): Transfer? {
        if (request.method != "GET" || request.hasOwnHost) return null
        val headers = request.headers.newBuilder().removeAll("Host").removeAll("Connection").build()
        val call = unlessCoreFails { cloudlet.call(request.url.toString(), RequestKind.Get, headers, reach) }
        return call?.let { Transfer(it, hop, request) }
    }

    private fun <T> unlessCoreFails(ask: () -> T): T? = try {
        ask()
    } catch (_: CloudletException) {
        null
    } catch (_: IllegalStateException) {
        // The client has been closed.
        null
    }
}
