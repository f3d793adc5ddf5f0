package dev.cloudlet.android

import android.content.Context
import android.net.nsd.NsdManager
import android.net.nsd.NsdServiceInfo
import android.os.Handler
import dev.cloudlet.okhttp.Platform
import java.io.Closeable
import java.util.ArrayDeque

/**
 * One burst of multicast DNS: listens for services, and resolves them one at a time, which is all that Android allows
 * before version 14. All of it runs on [handler]'s thread.
 */
internal class Search(
    private val context: Context,
    private val handler: Handler,
    private val resolver: Resolver,
    private val found: Platform.Found,
    private val ended: () -> Unit,
) {
    private val heard = HashSet<String>()
    private val unresolved = ArrayDeque<NsdServiceInfo>()
    private var multicast: Closeable? = null
    private var listening: Closeable? = null
    private var isResolving = false

    fun start() {
        multicast = receiveMulticast(context)
        listening = attempt("search for nodes") { listen() }
        if (listening == null) end() else handler.postDelayed(::stop, LISTEN_MILLIS)
    }

    private fun listen(): Closeable? {
        val manager = context.getSystemService(Context.NSD_SERVICE) as NsdManager? ?: return null
        val listener = Listener()
        manager.discoverServices(SERVICE_TYPE, NsdManager.PROTOCOL_DNS_SD, listener)
        return Closeable { manager.stopServiceDiscovery(listener) }
    }

    private fun hear(service: NsdServiceInfo) {
        if (listening == null || heard.size >= MAX_SERVICES || !heard.add(service.serviceName.orEmpty())) return
        unresolved.add(service)
        resolveNext()
    }

    private fun resolveNext() {
        if (isResolving) return
        if (listening == null) return end()
        val service = unresolved.poll() ?: return
        isResolving = true
        resolver.resolve(service, handler) { resolved ->
            isResolving = false
            if (resolved != null) attempt("use a node that was found") { proxyAddresses(resolved).forEach(found::node) }
            resolveNext()
        }
    }

    /** The search ends once the service that is being resolved, if any, has answered or timed out. */
    private fun stop() {
        val stopping = listening ?: return
        listening = null
        attempt("stop the search") { stopping.close() }
        resolveNext()
    }

    private fun end() {
        multicast?.close()
        ended()
    }

    private inner class Listener : NsdManager.DiscoveryListener {
        override fun onServiceFound(service: NsdServiceInfo) {
            handler.post { hear(service) }
        }

        override fun onServiceLost(service: NsdServiceInfo) {
            handler.post {
                if (unresolved.removeAll { it.serviceName == service.serviceName }) heard.remove(service.serviceName)
            }
        }

        override fun onStartDiscoveryFailed(type: String?, error: Int) {
            handler.post(::stop)
        }

        override fun onStopDiscoveryFailed(type: String?, error: Int) = Unit

        override fun onDiscoveryStarted(type: String?) = Unit

        override fun onDiscoveryStopped(type: String?) = Unit
    }

    private companion object {
        const val SERVICE_TYPE = "_cloudlet._tcp"

        /** Long enough for a second query, in case the first is lost. */
        const val LISTEN_MILLIS = 2000L

        /** Anyone can advertise, and one real node is enough to learn of the others. */
        const val MAX_SERVICES = 16
    }
}
