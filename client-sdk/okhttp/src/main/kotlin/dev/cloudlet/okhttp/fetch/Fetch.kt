package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.detour.Hop
import dev.cloudlet.okhttp.site.Site
import dev.cloudlet.okhttp.site.Sites
import okhttp3.Request
import okhttp3.Response
import java.io.IOException
import java.util.concurrent.atomic.AtomicBoolean

/** A request that any node, or the cloud, may answer. */
internal class Fetch(
    val sites: Sites,
    val hop: Hop,
    val request: Request,
    /** Whether the site must ask the origin if its copy is still good. */
    val validates: Boolean = false,
    /** Set if this is for the rest of a body, which the app hears nothing of. True once that is no longer needed. */
    private val isAbandoned: AtomicBoolean? = null,
) {
    val site: Site = sites.current
    val isForRest: Boolean get() = isAbandoned != null

    /** How long a live node may wait for the origin. The rest of the app's timeouts is the cloud's to make use of. */
    val patienceMillis: Long = minOf(readTimeoutMillis.takeIf { it > 0 } ?: 45_000, hop.call.millisLeft) / 3 * 2

    val readTimeoutMillis: Long get() = hop.chain.readTimeoutMillis().toLong()

    /** Why to stop now, if there is a reason. */
    fun interruption(): IOException? =
        if (isAbandoned?.get() == true) IOException("Canceled") else hop.call.interruption()
}

/** The start of a reply, and the [attempt] that has got it. */
internal class Answer(val attempt: Attempt, val response: Response, val report: Report)
