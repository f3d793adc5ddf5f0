package dev.cloudlet.okhttp.site

import okhttp3.HttpUrl
import okhttp3.HttpUrl.Companion.toHttpUrlOrNull
import okhttp3.Response
import java.net.ProtocolException

/** What a node says of its site. */
internal class Description private constructor(val members: List<NodeAddress>, private val served: List<Prefix>) {
    fun serves(url: HttpUrl): Boolean = served.any { it.covers(url) }

    /** The URLs below [start]. Without [isExact], on any scheme and port. */
    private class Prefix(private val start: HttpUrl, private val isExact: Boolean) {
        private val path: String = start.encodedPath.trimEnd('/') + "/"

        fun covers(url: HttpUrl): Boolean = (if (isExact) url.host else url.host.removeSuffix(".")) == start.host &&
            (!isExact || (url.scheme == start.scheme && url.port == start.port)) &&
            "${url.encodedPath}/".startsWith(path)
    }

    companion object {
        private const val MAX_BYTES: Long = 1L shl 20

        fun read(response: Response): Description {
            val source = response.body.source()
            val lines = if (response.code != 200 || source.request(MAX_BYTES + 1)) null else source.readUtf8().lines()
            if (lines?.first() != "cloudlet 1") {
                throw ProtocolException("it is not the proxy address of a node that serves thin clients")
            }
            val values = lines.groupBy({ it.substringBefore(' ') }, { it.substringAfter(' ').substringBefore(' ') })
            return Description(
                members = values["member"].orEmpty().mapNotNull(NodeAddress::parse),
                served = values["serves"].orEmpty().mapNotNull(::prefix),
            )
        }

        private fun prefix(text: String): Prefix? {
            val isExact = !text.startsWith("//")
            return (if (isExact) text else "http:$text").toHttpUrlOrNull()?.let { Prefix(it, isExact) }
        }
    }
}
