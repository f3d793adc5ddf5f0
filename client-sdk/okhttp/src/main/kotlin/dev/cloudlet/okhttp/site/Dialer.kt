package dev.cloudlet.okhttp.site

import okhttp3.ConnectionSpec
import okhttp3.HttpUrl
import okhttp3.OkHttpClient
import okhttp3.Protocol.H2_PRIOR_KNOWLEDGE
import java.net.InetSocketAddress
import java.net.Proxy
import java.util.concurrent.TimeUnit

/** Makes lines to nodes. They speak HTTP/2, so that a ping tests the very connection that a request waits on. */
internal class Dialer(private val settings: Settings) {
    /** Made by the first probe, since loading TLS would hold up the app's start. */
    private val base: OkHttpClient by lazy {
        val client = OkHttpClient.Builder().proxy(Proxy.NO_PROXY).followRedirects(false)
        client.connectTimeout(settings.goneMillis, TimeUnit.MILLISECONDS).readTimeout(0, TimeUnit.MILLISECONDS)
        when (val trust = settings.trust) {
            null -> client.connectionSpecs(listOf(ConnectionSpec.CLEARTEXT)).protocols(listOf(H2_PRIOR_KNOWLEDGE))
            else -> trust.applyTo(client.connectionSpecs(listOf(ConnectionSpec.MODERN_TLS)))
        }
        client.build()
    }

    /** [name] is the host that has led to [address]. Android's ban on cleartext goes by it. */
    fun line(address: InetSocketAddress, name: String): Line {
        val root = HttpUrl.Builder()
            .scheme(if (settings.trust == null) "http" else "https")
            // With a literal in its URL, OkHttp would not ask for the address, and so lose its interface.
            .host(settings.trust?.nodeName ?: if ('%' in name) "link-local.invalid" else name)
            .port(address.port)
        return Line(base, address.address, Protocol(root.build()))
    }
}
