package dev.cloudlet

import dev.cloudlet.ffi.Head
import dev.cloudlet.ffi.Source
import dev.cloudlet.okhttp.detour.SOURCE_HEADER
import dev.cloudlet.okhttp.detour.handshakeFor
import okhttp3.Headers
import okhttp3.MediaType.Companion.toMediaTypeOrNull
import okhttp3.Protocol
import okhttp3.Request
import okhttp3.Response
import okhttp3.ResponseBody.Companion.asResponseBody
import okio.BufferedSource

/** Where the Rust core has got this response, if it has. Unlike a header, a tag is not stored in OkHttp's cache. */
internal val Response.source: Source? get() = request.tag(Source::class.java)

internal fun Request.tagged(source: Source?): Request = newBuilder().tag(Source::class.java, source).build()

/** A reply of the Rust core, as OkHttp would have read it from a connection. */
internal fun responseOf(request: Request, sentAtMillis: Long, head: Head, body: BufferedSource): Response {
    val headers = Headers.Builder().apply { head.headers.forEach { addUnsafeNonAscii(it.name, it.value) } }
    val status = head.status.toInt()
    val length = if (status == 204 || status == 304) 0 else headers["Content-Length"]?.toLongOrNull() ?: -1
    return Response.Builder()
        .request(request.tagged(head.source))
        .protocol(Protocol.HTTP_2)
        .handshake(handshakeFor(request, null))
        .code(status)
        .message("")
        .headers(headers.removeAll(SOURCE_HEADER).build())
        .body(body.asResponseBody(headers["Content-Type"]?.toMediaTypeOrNull(), length))
        .sentRequestAtMillis(sentAtMillis)
        .receivedResponseAtMillis(System.currentTimeMillis())
        .build()
}
