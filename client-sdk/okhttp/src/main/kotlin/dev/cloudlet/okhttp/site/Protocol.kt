package dev.cloudlet.okhttp.site

import dev.cloudlet.okhttp.detour.authority
import okhttp3.HttpUrl
import okhttp3.Request

private const val PREFIX: String = "/.well-known/cloudlet"

/** Marks an app's request, and the reply of a node that has understood it. */
internal const val FROM_APP: String = "Cloudlet-App"

/** The requests of docs/thin-protocol.md, for the node at [root]. */
internal class Protocol(private val root: HttpUrl) {
    val ping: Request = own("ping")
    val site: Request = own("site")

    /** Asks the node for what [request] asks of the cloud. */
    fun wrap(request: Request): Request {
        val url = request.url
        val path = "$PREFIX/${url.scheme}/${url.authority}${url.encodedPath}"
        return request.newBuilder()
            .url(root.newBuilder().encodedPath(path).encodedQuery(url.encodedQuery).build())
            .header("Host", root.authority)
            .header(FROM_APP, "?1")
            .build()
    }

    private fun own(name: String): Request =
        Request.Builder().url(root.newBuilder().encodedPath("$PREFIX/$name").build()).header(FROM_APP, "?1").build()
}
