package dev.cloudlet.okhttp.detour

import okhttp3.ConnectionSpec
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.net.Proxy

/** One request of the app's call, as it leaves the cache. A redirect or a retry is another hop. */
internal class Hop(val chain: Interceptor.Chain, val call: DivertedCall) {
    val request: Request = chain.request()
    val client: OkHttpClient get() = call.client

    /** Whether the request may change what its URL names. */
    val isChange: Boolean get() = request.method !in SAFE_METHODS

    /** Whether the app asks for a newer reply than a cache might have. */
    val isReload: Boolean get() = request.cacheControl.run { noCache || maxAgeSeconds >= 0 }

    /** Whether the client has a pin for the host's certificate. */
    val isPinned: Boolean
        get() = request.isHttps && client.certificatePinner.findMatchingPins(request.url.host).isNotEmpty()

    /** Whether the client may open any connection without TLS. */
    val allowsCleartext: Boolean get() = ConnectionSpec.CLEARTEXT in client.connectionSpecs

    /** Sends the request OkHttp's own way. */
    fun proceed(): Response = chain.proceed(request)

    /** Why no cache may take this request, whatever its URL. Pins are left to the router. */
    fun obstacle(): String? = when {
        request.method != "GET" -> "only a GET goes through a site"

        request.header("Upgrade") != null || request.headers("Accept").any { "text/event-stream" in it } ->
            "it opens a stream"

        request.hasOwnHost -> "it has a Host header of its own"

        SIGNS_IN.containsMatchIn(request.header("Authorization").orEmpty()) -> "it signs in to a connection"

        !request.isHttps && !(allowsCleartext && call.internals.permitsCleartext(request.url.host)) ->
            "the app bans cleartext"

        isRewired() -> "an interceptor has changed how the call connects"

        usesProxy() -> "the client has a proxy for it"

        else -> null
    }

    /** Whether a site's [copy] would replace one in the app's cache that the origin may have given later. */
    fun mayHaveNewerThan(copy: Response): Boolean {
        val validates = request.header("If-None-Match") != null || request.header("If-Modified-Since") != null
        if (!validates || copy.code == 304) return false
        val cache = if (CHAINS_HAVE_SETTINGS) chain.cache else client.cache
        val stored = cache?.let { call.internals.lookUp(it, request) } ?: return false
        val storedAt = stored.use { it.receivedResponseAtMillis }
        val ageSeconds = copy.header("Age")?.toIntOrNull() ?: return true
        // An age is rounded down.
        return copy.sentRequestAtMillis - (ageSeconds + 1L) * 1000 < storedAt
    }

    private fun usesProxy(): Boolean {
        val proxy = client.proxy ?: runCatching { client.proxySelector.select(request.url.toUri())[0] }.getOrNull()
        return proxy != null && proxy.type() != Proxy.Type.DIRECT
    }

    private fun isRewired(): Boolean = CHAINS_HAVE_SETTINGS &&
        (
            chain.certificatePinner != client.certificatePinner ||
                chain.x509TrustManagerOrNull != client.x509TrustManager ||
                chain.hostnameVerifier != client.hostnameVerifier ||
                chain.proxy != client.proxy ||
                chain.proxySelector != client.proxySelector ||
                chain.dns != client.dns ||
                chain.socketFactory != client.socketFactory
            )

    private companion object {
        val SAFE_METHODS: Set<String> = setOf("GET", "HEAD", "OPTIONS", "TRACE", "QUERY")
        val SIGNS_IN: Regex = Regex("^(NTLM|Negotiate) ", RegexOption.IGNORE_CASE)

        /** Later versions of OkHttp 5 let an interceptor change them for one call. */
        val CHAINS_HAVE_SETTINGS: Boolean = Interceptor.Chain::class.java.methods.any { it.name == "withDns" }
    }
}
