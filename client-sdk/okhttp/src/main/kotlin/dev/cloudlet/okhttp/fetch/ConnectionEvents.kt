package dev.cloudlet.okhttp.fetch

import okhttp3.Call
import okhttp3.EventListener
import okhttp3.Handshake
import okhttp3.HttpUrl
import okhttp3.Protocol
import java.io.IOException
import java.net.InetAddress
import java.net.InetSocketAddress
import java.net.Proxy

/** Tells the app's listener how [attempt] connects, as events of the app's own call. */
internal class ConnectionEvents(private val attempt: Attempt) : EventListener() {
    private val appCall: Call = attempt.fetch.hop.call.call
    private val appUrl: HttpUrl = attempt.fetch.request.url
    private val app: EventListener get() = if (attempt.isCancelled) NONE else attempt.fetch.hop.call.events

    override fun proxySelectStart(call: Call, url: HttpUrl): Unit = app.proxySelectStart(appCall, appUrl)

    override fun proxySelectEnd(call: Call, url: HttpUrl, proxies: List<Proxy>): Unit =
        app.proxySelectEnd(appCall, appUrl, proxies)

    override fun dnsStart(call: Call, domainName: String): Unit = app.dnsStart(appCall, domainName)

    override fun dnsEnd(call: Call, domainName: String, inetAddressList: List<InetAddress>): Unit =
        app.dnsEnd(appCall, domainName, inetAddressList)

    override fun connectStart(call: Call, inetSocketAddress: InetSocketAddress, proxy: Proxy): Unit =
        app.connectStart(appCall, inetSocketAddress, proxy)

    override fun secureConnectStart(call: Call): Unit = app.secureConnectStart(appCall)

    override fun secureConnectEnd(call: Call, handshake: Handshake?): Unit = app.secureConnectEnd(appCall, handshake)

    override fun connectEnd(call: Call, inetSocketAddress: InetSocketAddress, proxy: Proxy, protocol: Protocol?): Unit =
        app.connectEnd(appCall, inetSocketAddress, proxy, protocol)

    override fun connectFailed(
        call: Call,
        inetSocketAddress: InetSocketAddress,
        proxy: Proxy,
        protocol: Protocol?,
        ioe: IOException,
    ): Unit = app.connectFailed(appCall, inetSocketAddress, proxy, protocol, ioe)
}
