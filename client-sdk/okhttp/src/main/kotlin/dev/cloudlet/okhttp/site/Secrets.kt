package dev.cloudlet.okhttp.site

import okhttp3.Request

/** The headers that say only what is wanted, and by which software. An app may name its user in any other. */
private val HARMLESS: Regex = Regex(
    "accept(-charset|-encoding|-language)?|range|cache-control|pragma|user-agent|host|connection|" +
        "if-(match|none-match|modified-since|unmodified-since|range)",
    RegexOption.IGNORE_CASE,
)

/** Whether others on the network must not read it. Any query may hold a token. */
internal fun Request.isSecret(): Boolean =
    isHttps || url.encodedQuery != null || !headers.names().all(HARMLESS::matches)

/** Whether this node may see [request]: it serves the URL, and is safe enough for it. */
internal fun Node.takes(request: Request): Boolean =
    description?.serves(request.url) == true && (takesSecrets || !request.isSecret())
