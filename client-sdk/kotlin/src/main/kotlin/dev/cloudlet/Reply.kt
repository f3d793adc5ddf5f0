package dev.cloudlet

import dev.cloudlet.ffi.Call
import dev.cloudlet.ffi.Head
import dev.cloudlet.ffi.Source
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.flow

/** The start of an HTTP reply. */
sealed class ReplyHead(head: Head) {
    /** The HTTP status. A redirect is returned as it is, and not followed. */
    val status: Int = head.status.toInt()

    /** Where the reply came from. */
    val source: Source = head.source

    /** Each header's values, by its name in lower case. */
    val headers: Map<String, List<String>> = head.headers.groupBy({ it.name }, { it.value })

    /** The first value of the header of this name, in any case. */
    fun header(name: String): String? = headers[name.lowercase()]?.first()

    override fun toString(): String = "$status from $source"
}

/** A reply with all of its [body]. */
class Reply internal constructor(head: Head, val body: ByteArray) : ReplyHead(head) {
    /** The body, read as UTF-8. */
    fun text(): String = body.decodeToString()
}

/** A reply whose [body] is still arriving. */
class StreamedReply internal constructor(head: Head, call: Call) : ReplyHead(head) {
    /** The pieces of the body. Each is emitted once. */
    val body: Flow<ByteArray> = flow {
        while (true) emit(call.read() ?: break)
    }
}
