package dev.cloudlet.okhttp.detour

import okhttp3.CipherSuite
import okhttp3.Handshake
import okhttp3.HttpUrl
import okhttp3.Request
import okhttp3.Response
import okhttp3.ResponseBody.Companion.asResponseBody
import okhttp3.TlsVersion
import okio.Source
import okio.buffer

/** Says where a site has got a reply. */
internal const val SOURCE_HEADER: String = "Cloudlet-Source"

/** The host, and the port unless it is the scheme's own. */
internal val HttpUrl.authority: String
    get() = (if (':' in host) "[$host]" else host) + (if (port == HttpUrl.defaultPort(scheme)) "" else ":$port")

/** Whether it asks for another virtual host than its URL's. A site goes by the URL alone. */
internal val Request.hasOwnHost: Boolean get() = headers("Host").any { !it.equals(url.authority, ignoreCase = true) }

/** OkHttp follows these up on the connection that they came by, so that must be one of its own. */
internal val Response.isAboutItsConnection: Boolean get() = code == 407 || code == 421

/** This response, with a body of the same type and length that is read through [wrap]. */
internal fun Response.withSource(wrap: (Source) -> Source): Response =
    newBuilder().body(wrap(body.source()).buffer().asResponseBody(body.contentType(), body.contentLength())).build()

/** No cipher and no certificate. */
private val NO_HANDSHAKE: Handshake =
    Handshake.get(TlsVersion.TLS_1_2, CipherSuite.forJavaName("TLS_NULL_WITH_NULL_NULL"), emptyList(), emptyList())

/** The handshake of a reply that has come with [real] one, or none. OkHttp's cache needs one for each https URL. */
internal fun handshakeFor(request: Request, real: Handshake?): Handshake? =
    if (request.isHttps) real ?: NO_HANDSHAKE else null
