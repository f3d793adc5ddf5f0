package dev.cloudlet.android

import android.net.nsd.NsdServiceInfo
import android.os.Build
import java.net.Inet6Address
import java.net.InetAddress

private const val MAX_ADDRESSES = 4

/** Where a resolved service's proxy listens, each as `HOST:PORT`. The service's own port is that of gRPC. */
internal fun proxyAddresses(service: NsdServiceInfo): List<String> {
    val text = service.attributes["proxy"]?.toString(Charsets.US_ASCII) ?: return emptyList()
    val port = text.toIntOrNull()?.takeIf { it in 1..65535 } ?: return emptyList()
    return hosts(service).filter(::isUsable).take(MAX_ADDRESSES).map {
        if (it is Inet6Address) "[${it.hostAddress}]:$port" else "${it.hostAddress}:$port"
    }
}

@NewerApi
@Suppress("DEPRECATION")
private fun hosts(service: NsdServiceInfo): List<InetAddress> = when {
    Build.VERSION.SDK_INT >= Build.VERSION_CODES.UPSIDE_DOWN_CAKE -> service.hostAddresses
    else -> listOfNotNull(service.host)
}

/** Anyone can advertise, so an address must not lead to the device itself. */
private fun isUsable(host: InetAddress): Boolean {
    val lacksScope = host is Inet6Address && host.isLinkLocalAddress && host.scopeId == 0
    return !(host.isLoopbackAddress || host.isAnyLocalAddress || host.isMulticastAddress || lacksScope)
}
