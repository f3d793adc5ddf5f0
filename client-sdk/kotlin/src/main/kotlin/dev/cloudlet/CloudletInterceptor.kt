package dev.cloudlet

import dev.cloudlet.ffi.Head
import dev.cloudlet.ffi.Reach
import dev.cloudlet.ffi.RequestKind
import kotlinx.coroutines.runBlocking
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
        if (!accepts(request)) return chain.proceed(request)
        if (request.method !in SAFE_METHODS) return change(chain)
        if (!isPlainGet(request)) return chain.proceed(request)

        return fetch(chain, Reach.CLOUDLETS) ?: try {
            chain.proceed(request)
        } catch (failure: IOException) {
            if (failure is SSLException || chain.call().isCanceled()) throw failure
            fetch(chain, Reach.DEVICE) ?: throw failure
        }
    }

    private fun change(chain: Interceptor.Chain): Response = try {
        chain.proceed(chain.request())
    } finally {
        // Even a request that fails may have had its effect.
        runCatching { runBlocking { cloudlet.changed(chain.request().url.toString()) } }
    }

    private fun fetch(chain: Interceptor.Chain, reach: Reach): Response? {
        val request = chain.request()
        val wantsGzip = request.header("Accept-Encoding") == null && request.header("Range") == null
        val sent = System.currentTimeMillis()
        val call = cloudlet.call(request.url.toString(), RequestKind.Get, headers(chain, wantsGzip), reach)
        val transfer = Transfer(call, chain)
        val head = transfer.head()
        if (head == null || head.status.toInt() in FOR_OKHTTP) {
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
    private fun headers(chain: Interceptor.Chain, wantsGzip: Boolean): Headers {
        val headers = chain.request().headers.newBuilder()
        if (wantsGzip) headers["Accept-Encoding"] = "gzip"
        if (headers["User-Agent"] == null) headers["User-Agent"] = "okhttp/${OkHttp.VERSION}"
        val cookies = chain.cookieJar.loadForRequest(chain.request().url)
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

        /** OkHttp follows these up, as the app has told it to: redirects, and calls for credentials. */
        val FOR_OKHTTP: Set<Int> = setOf(300, 301, 302, 303, 307, 308, 401, 407)
        val WITHOUT_BODY: Set<Int> = setOf(204, 304)
    }
}
