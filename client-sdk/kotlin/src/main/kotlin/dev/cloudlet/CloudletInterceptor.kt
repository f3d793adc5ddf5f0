package dev.cloudlet

import dev.cloudlet.ffi.Head
import dev.cloudlet.ffi.Reach
import dev.cloudlet.ffi.RequestKind
import kotlinx.coroutines.runBlocking
import okhttp3.Authenticator
import okhttp3.Cookie
import okhttp3.Headers
import okhttp3.Interceptor
import okhttp3.MediaType.Companion.toMediaTypeOrNull
import okhttp3.OkHttp
import okhttp3.Protocol
import okhttp3.Request
import okhttp3.Response
import okhttp3.ResponseBody.Companion.asResponseBody
import okio.GzipSource
import okio.buffer
import java.io.IOException
import java.net.ProtocolException
import javax.net.ssl.SSLException

/**
 * Serves an OkHttp client's GETs through [cloudlet]. Add it with `addInterceptor`, after any that sets credentials.
 *
 * Whatever no cloudlet serves goes on through OkHttp's own chain, as does any request that [accepts] declines. A
 * response that it serves has the header `Cloudlet-Source`.
 */
class CloudletInterceptor @JvmOverloads constructor(
    private val cloudlet: Cloudlet,
    private val accepts: (Request) -> Boolean = { true },
) : Interceptor {
    override fun intercept(chain: Interceptor.Chain): Response {
        val request = chain.request()
        if (accepts(request) && request.method !in SAFE_METHODS) {
            try {
                return chain.proceed(request)
            } finally {
                // Even a request that fails may have had its effect.
                changed(request)
            }
        }
        return get(chain, request, MAX_REDIRECTS)
    }

    private fun get(chain: Interceptor.Chain, request: Request, redirectsLeft: Int): Response {
        if (!accepts(request) || !isPlainGet(request)) return chain.proceed(request)
        val response = fetch(chain, request, Reach.CLOUDLETS) ?: return proceed(chain, request)
        // The origin has seen this request, and a link may be good for one use, so it is not sent again.
        val next = redirect(chain, response) ?: return response
        response.close()
        if (redirectsLeft == 0) throw ProtocolException("Too many follow-up requests")
        return get(chain, next, redirectsLeft - 1)
    }

    private fun proceed(chain: Interceptor.Chain, request: Request): Response = try {
        // A reload has passed over a copy on the device, which the next request must not go back to.
        val isReload = request.cacheControl.run { noCache || maxAgeSeconds >= 0 }
        chain.proceed(request).also { if (isReload && it.code != 304 && it.code < 500) changed(request) }
    } catch (failure: IOException) {
        if (failure is SSLException || chain.call().isCanceled()) throw failure
        fetch(chain, request, Reach.DEVICE) ?: throw failure
    }

    private fun changed(request: Request) {
        runCatching { runBlocking { cloudlet.changed(request.url.toString()) } }
    }

    /** The request that OkHttp would follow [response] up with, if any. */
    private fun redirect(chain: Interceptor.Chain, response: Response): Request? {
        if (!response.isRedirect || !chain.followRedirects) return null
        val from = response.request.url
        val to = response.header("Location")?.let(from::resolve) ?: return null
        if (to.scheme != from.scheme && !chain.followSslRedirects) return null
        val next = response.request.newBuilder().url(to)
        val isSameServer = to.scheme == from.scheme && to.host == from.host && to.port == from.port
        return (if (isSameServer) next else next.removeHeader("Authorization")).build()
    }

    private fun fetch(chain: Interceptor.Chain, request: Request, reach: Reach): Response? {
        val wantsGzip = request.header("Accept-Encoding") == null && request.header("Range") == null
        val sent = System.currentTimeMillis()
        val asked = headers(chain, request, wantsGzip)
        val call = try {
            cloudlet.call(request.url.toString(), RequestKind.Get, asked, reach)
        } catch (_: IllegalStateException) {
            // The client has been closed.
            return null
        }
        val transfer = Transfer(call, chain)
        val head = transfer.head()
        if (head == null || (head.status.toInt() == 401 && chain.authenticator != Authenticator.NONE)) {
            transfer.close()
            return null
        }

        val headers = headers(head)
        Cookie.parseAll(request.url, headers.build()).takeIf { it.isNotEmpty() }?.let {
            chain.cookieJar.saveFromResponse(request.url, it)
        }
        val hasBody = head.status.toInt() !in WITHOUT_BODY
        val unzips = wantsGzip && hasBody && headers["Content-Encoding"].equals("gzip", ignoreCase = true)
        if (unzips) headers.removeAll("Content-Encoding").removeAll("Content-Length")
        val length = if (hasBody) headers["Content-Length"]?.toLongOrNull() ?: -1 else 0
        val body = (if (unzips) GzipSource(transfer) else transfer).buffer()
        return Response.Builder()
            .request(request)
            .protocol(Protocol.HTTP_2)
            .code(head.status.toInt())
            .message("")
            .headers(headers.build())
            .body(body.asResponseBody(headers["Content-Type"]?.toMediaTypeOrNull(), length))
            .sentRequestAtMillis(sent)
            .receivedResponseAtMillis(System.currentTimeMillis())
            .build()
    }

    /** The request's headers, and those that OkHttp would add further down its chain. */
    private fun headers(chain: Interceptor.Chain, request: Request, wantsGzip: Boolean): Headers {
        val headers = request.headers.newBuilder()
        if (wantsGzip) headers["Accept-Encoding"] = "gzip"
        if (headers["User-Agent"] == null) headers["User-Agent"] = "okhttp/${OkHttp.VERSION}"
        val cookies = chain.cookieJar.loadForRequest(request.url)
        if (cookies.isNotEmpty()) headers["Cookie"] = cookies.joinToString("; ") { "${it.name}=${it.value}" }
        return headers.build()
    }

    private fun headers(head: Head): Headers.Builder {
        val headers = Headers.Builder()
        head.headers.forEach { headers.addUnsafeNonAscii(it.name, it.value) }
        return headers.set("Cloudlet-Source", head.source.name.lowercase())
    }

    private fun isPlainGet(request: Request): Boolean = request.method == "GET" &&
        request.header("Upgrade") == null &&
        request.header("Host") == null &&
        request.header("Accept") != "text/event-stream" &&
        !request.cacheControl.onlyIfCached

    private companion object {
        val SAFE_METHODS: Set<String> = setOf("GET", "HEAD", "OPTIONS", "TRACE", "QUERY")
        const val MAX_REDIRECTS: Int = 20
        val WITHOUT_BODY: Set<Int> = setOf(204, 304)
    }
}
