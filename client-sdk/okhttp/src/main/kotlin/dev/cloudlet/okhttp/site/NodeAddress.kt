package dev.cloudlet.okhttp.site

import okhttp3.HttpUrl

/** A proxy address as it is written. [host] is a DNS name or an IP address, without brackets. */
internal class NodeAddress private constructor(val host: String, val port: Int) {
    val isLiteral: Boolean = ':' in host || host.all { it == '.' || it in '0'..'9' }

    companion object {
        private val FORM: Regex = Regex("""(?:https?://)?(?:\[([^\]]*:[^\]]*)\]|([^:/@?#%\[\]]+)):([0-9]{1,5})/?""")

        /** From `HOST:PORT`, or from a URL of nothing more. Null if [text] is neither. */
        fun parse(text: String): NodeAddress? {
            val (literal, name, port) = FORM.matchEntire(text.trim())?.destructured ?: return null
            val host = literal + name
            // An IPv6 address may name its interface, which a URL cannot.
            val url = runCatching { HttpUrl.Builder().host(host.substringBefore('%')).port(port.toInt()) }
            return NodeAddress(host, port.toInt()).takeIf { url.isSuccess && (!it.isLiteral || isIp(host)) }
        }

        private fun isIp(host: String): Boolean =
            ':' in host || host.split('.').run { size == 4 && all { it.toIntOrNull() in 0..255 } }
    }
}
