package dev.cloudlet

import dev.cloudlet.okhttp.detour.Hop
import dev.cloudlet.okhttp.detour.handshakeFor
import okhttp3.Address
import okhttp3.Connection
import okhttp3.Handshake
import okhttp3.Protocol
import okhttp3.Route
import java.net.InetSocketAddress
import java.net.Proxy
import java.net.Socket

/** What network interceptors and event listeners get for a connection, since the real one is the Rust core's. */
internal class CoreConnection(private val hop: Hop) : Connection {
    override fun protocol(): Protocol = Protocol.HTTP_2

    override fun handshake(): Handshake? = handshakeFor(hop.request, null)

    override fun socket(): Socket = Socket()

    override fun route(): Route = with(hop.client) {
        val url = hop.request.url
        val tls = if (url.isHttps) sslSocketFactory else null
        val address = Address(
            url.host, url.port, dns, socketFactory, tls, hostnameVerifier, certificatePinner, proxyAuthenticator,
            proxy, protocols, connectionSpecs, proxySelector,
        )
        Route(address, Proxy.NO_PROXY, InetSocketAddress(0))
    }
}
