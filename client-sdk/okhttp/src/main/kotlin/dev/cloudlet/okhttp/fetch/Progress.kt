package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.site.now
import okhttp3.Request
import okhttp3.Response
import okio.Buffer
import okio.BufferedSource
import okio.ByteString
import okio.ByteString.Companion.toByteString
import java.io.OutputStream
import java.security.MessageDigest

/**
 * How far the body of [first] has come, and how to get the rest.
 *
 * With a strong validator, only the rest is asked for. Without one, the whole is fetched again, and used only if it
 * starts with the very bytes that the app has had.
 */
internal class Progress(private val first: Response, private val readTimeoutMillis: Long) {
    private val start: Long? = first.start()
    private val validator: String? = first.strongValidator().takeIf { start != null }
    private val digest: Digest? = if (validator == null) Digest() else null
    private var done: Long = 0

    /** The length of the body, if it is known. */
    private var length: Long? = first.body.contentLength().takeIf { it >= 0 }

    val isByRange: Boolean get() = validator != null

    /** How many bytes are still to come, if that is known. */
    val left: Long? get() = length?.let { it - done }

    /** Notes the last [count] bytes of [sink]. */
    fun count(sink: Buffer, count: Long) {
        done += count
        digest?.let { sink.copyTo(it, sink.size - count, count) }
    }

    /** Notes that the body goes on with [other]. A part that is open-ended must reach the object's end. */
    fun continueWith(other: Response) {
        if (length == null && isByRange && first.code == 200) length = other.contentRange()?.total
    }

    /** Null for a live stream, of which another reply would be another part. */
    fun rest(): Rest? = Rest(done, digest?.soFar())
        .takeUnless { first.header("Content-Type").orEmpty().startsWith("text/event-stream") }

    /** What follows the first [done] bytes, whose hash is [hash] if there is no validator. */
    inner class Rest(private val done: Long, private val hash: ByteString?) {
        val mayEndHere: Boolean = length == null

        val request: Request = first.request.newBuilder().apply {
            if (validator == null || start == null) return@apply
            val last = length?.let { start + it - 1 } ?: first.contentRange()?.last ?: ""
            removeHeader("If-None-Match").removeHeader("If-Modified-Since")
            header("Range", "bytes=${start + done}-$last")
            headers(build().headers.newBuilder().removeAll("If-Range").addUnsafeNonAscii("If-Range", validator).build())
        }.build()

        /** Reads [body], which is that of [other], up to the rest. False if it is another object's. */
        fun skipTo(other: Response, body: BufferedSource): Boolean {
            // The answer to an `If-Range` need not describe the object again, beyond its validator.
            val isTerse = validator != null && other.code == 206 && other.header("ETag") == validator
            val compared = MUST_MATCH + DESCRIBING.filterNot { isTerse && other.header(it) == null }
            if (compared.any { other.header(it) != first.header(it) }) return false
            if (validator == null || start == null) {
                return other.code == first.code && other.body.contentLength() == first.body.contentLength() &&
                    hashOfStart(body) == hash
            }
            val overlap = start + done - (other.start() ?: return false)
            if (overlap < 0) return false
            body.skip(overlap)
            return true
        }

        /** A body without a length may be a live feed, which would take as long again. So it gets one read's time. */
        private fun hashOfStart(body: BufferedSource): ByteString? {
            val giveUpAt = if (mayEndHere && readTimeoutMillis > 0) now() + readTimeoutMillis else Long.MAX_VALUE
            val seen = Digest()
            var left = done
            while (left > 0) {
                if (!body.request(1) || now() > giveUpAt) return null
                val count = minOf(left, body.buffer.size)
                body.buffer.writeTo(seen, count)
                left -= count
            }
            return seen.soFar()
        }
    }

    /** Unlike Okio's, it can be read without being reset. */
    private class Digest : OutputStream() {
        private val state: MessageDigest = MessageDigest.getInstance("SHA-256")

        override fun write(byte: Int): Unit = state.update(byte.toByte())

        override fun write(bytes: ByteArray, offset: Int, count: Int): Unit = state.update(bytes, offset, count)

        fun soFar(): ByteString = (state.clone() as MessageDigest).digest().toByteString()
    }

    private companion object {
        val MUST_MATCH: List<String> = listOf("Content-Encoding", "ETag")
        val DESCRIBING: List<String> = listOf("Content-Type", "Last-Modified")
    }
}

private class ContentRange(val first: Long, val last: Long, val total: Long?)

private val CONTENT_RANGE: Regex = Regex("""bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18}|\*)""")

private fun Response.contentRange(): ContentRange? {
    val (first, last, total) = CONTENT_RANGE.matchEntire(header("Content-Range").orEmpty())?.destructured ?: return null
    return ContentRange(first.toLong(), last.toLong(), total.toLongOrNull()).takeIf { code == 206 }
}

/** Where the body starts in the object. */
private fun Response.start(): Long? = if (code == 200) 0 else contentRange()?.first

/** What changes whenever a byte of the body does. A date does only if the object was old by the time it was sent. */
private fun Response.strongValidator(): String? {
    header("ETag")?.let { return it.takeIf { tag -> tag.length > 2 && tag.startsWith('"') } }
    val age = (headers.getDate("Date") ?: return null).time - (headers.getDate("Last-Modified") ?: return null).time
    return header("Last-Modified").takeIf { age >= 60_000 }
}
