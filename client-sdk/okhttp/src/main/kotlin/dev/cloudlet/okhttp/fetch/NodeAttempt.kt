package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.Source
import dev.cloudlet.okhttp.detour.SOURCE_HEADER
import dev.cloudlet.okhttp.detour.handshakeFor
import dev.cloudlet.okhttp.detour.hasOwnHost
import dev.cloudlet.okhttp.detour.withSource
import dev.cloudlet.okhttp.site.FROM_APP
import dev.cloudlet.okhttp.site.Line
import dev.cloudlet.okhttp.site.Node
import dev.cloudlet.okhttp.site.takes
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.io.IOException

/** A node is alive, and has given no reply. */
internal class Refusal(val kind: Kind, cause: String) : IOException(cause) {
    enum class Kind {
        /** Nor would another node of its site. */
        NOT_SERVED,

        /** The device may reach the origin all the same. */
        ORIGIN_UNREACHABLE,

        /** Another node may serve the request. */
        BUSY,
    }
}

/** Asks one [node]. */
internal class NodeAttempt(fetch: Fetch, val node: Node) : Attempt(fetch) {
    private val line: Line = node.line()

    /** Set once there is a reply. */
    lateinit var report: Report
        private set

    /** How long the node has been silent, for a caller who has been [waitingSince] for it. */
    fun silentMillis(waitingSince: Long? = sentAt): Long =
        if (waitingSince == null) line.owedMillis(began) else line.silentMillis(waitingSince)

    fun markDown(cause: String): Unit = fetch.site.markDown(node, line, cause)

    override fun client(): OkHttpClient.Builder = line.client.newBuilder()

    override fun destination(): Request = line.protocol.ping

    override fun send(chain: Interceptor.Chain, request: Request): Response {
        // The app's network interceptors may have added a credential, or changed the path.
        if (request.method != "GET" || request.hasOwnHost || !node.takes(request)) {
            throw Refusal(Refusal.Kind.NOT_SERVED, "a network interceptor has made it a request for the cloud")
        }
        val asked = line.protocol.wrap(request).newBuilder()
        if (fetch.validates) asked.addHeader("Cache-Control", "no-cache")
        val received = chain.proceed(asked.build())
        line.pulse.heard()
        report = reportOf(received) ?: throw received.use(::refusalIn)
        val response = received.newBuilder()
            .request(request)
            .removeHeader(SOURCE_HEADER)
            .removeHeader(FROM_APP)
            .handshake(handshakeFor(request, received.handshake))
            .build()
        if (fetch.isForRest) return response
        return response.withSource { ResumingSource(Transfer(this, it), Progress(response, fetch.readTimeoutMillis)) }
    }

    /** Null if this is the node's own error, or that of a site further up. */
    private fun reportOf(response: Response): Report? {
        if (response.header(FROM_APP) == null || (response.code >= 500 && errorIn(response) != null)) return null
        val (source, reason) = when (response.header(SOURCE_HEADER) ?: return null) {
            "local" -> Source.LOCAL to "the node had a fresh copy"
            "peer" -> Source.PEER to "another node of the site had a fresh copy"
            "stale" -> Source.STALE to "the site had a copy that is no longer fresh"
            else -> Source.ORIGIN to "the site asked the origin"
        }
        return Report(source, node.toString(), reason)
    }

    private fun refusalIn(response: Response): IOException {
        val error = errorIn(response)
        val cause = "it answers ${response.code}, ${error ?: "and not as a node does"}"
        return when {
            // A head that is too large to parse gets a bare refusal.
            response.code == 414 || response.code == 431 -> Refusal(Refusal.Kind.NOT_SERVED, cause)

            error == null -> IOException(cause)

            response.code < 500 -> Refusal(Refusal.Kind.NOT_SERVED, cause)

            response.code == 503 -> Refusal(Refusal.Kind.BUSY, cause)

            else -> Refusal(Refusal.Kind.ORIGIN_UNREACHABLE, cause)
        }
    }

    private fun errorIn(response: Response): String? =
        response.headers("Proxy-Status").firstNotNullOfOrNull { OWN_ERROR.find(it) }?.groupValues?.get(1)

    private companion object {
        val OWN_ERROR: Regex = Regex("cloudlet; error=(\\w+)")
    }
}
