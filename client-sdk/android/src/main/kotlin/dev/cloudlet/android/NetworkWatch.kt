package dev.cloudlet.android

import android.content.Context
import android.net.ConnectivityManager
import android.net.ConnectivityManager.NetworkCallback
import android.net.Network
import android.net.NetworkCapabilities
import android.net.NetworkRequest
import android.os.Build
import java.io.Closeable
import java.util.concurrent.CopyOnWriteArrayList

/**
 * Runs [changed] when a network comes or goes, or the app's traffic moves to another.
 *
 * Android greets a new callback with the networks that are already there, so each callback starts from a snapshot.
 */
internal class NetworkWatch(context: Context, private val changed: Runnable) : Closeable {
    private val manager = context.getSystemService(Context.CONNECTIVITY_SERVICE) as ConnectivityManager?
    private val callbacks = CopyOnWriteArrayList<NetworkCallback>()

    @Volatile private var isClosed = false

    fun start() {
        val manager = manager ?: return
        attempt("watch the networks") { watchAll(manager) }?.let(callbacks::add)
        attempt("watch the default network") { watchDefault(manager) }?.let(callbacks::add)
    }

    override fun close() {
        isClosed = true
        for (callback in callbacks) {
            if (!callbacks.remove(callback)) continue
            attempt("stop watching the network") { manager?.unregisterNetworkCallback(callback) }
        }
    }

    private fun report() {
        if (!isClosed) changed.run()
    }

    /** The request does not ask for the internet: a site's Wi-Fi may have nodes and no uplink. */
    @Suppress("DEPRECATION") // No other call lists the networks at once.
    private fun watchAll(manager: ConnectivityManager): NetworkCallback {
        val request = NetworkRequest.Builder().removeCapability(NetworkCapabilities.NET_CAPABILITY_NOT_VPN).build()
        return AllNetworks(manager.allNetworks.toMutableSet()).also { manager.registerNetworkCallback(request, it) }
    }

    /** Traffic moves to Wi-Fi some seconds after it has been joined, and only then can its nodes be reached. */
    @NewerApi
    private fun watchDefault(manager: ConnectivityManager): NetworkCallback? {
        if (Build.VERSION.SDK_INT < Build.VERSION_CODES.N) return null
        return DefaultNetwork(manager.activeNetwork).also { manager.registerDefaultNetworkCallback(it) }
    }

    private inner class AllNetworks(private val joined: MutableSet<Network>) : NetworkCallback() {
        override fun onAvailable(network: Network) {
            if (joined.add(network)) report()
        }

        // Before Android 7, this is how a callback learns that a better network has taken over.
        override fun onLosing(network: Network, maxMsToLive: Int) {
            if (Build.VERSION.SDK_INT < Build.VERSION_CODES.N) report()
        }

        override fun onLost(network: Network) {
            if (joined.remove(network)) report()
        }
    }

    private inner class DefaultNetwork(private var current: Network?) : NetworkCallback() {
        override fun onAvailable(network: Network) {
            if (network == current) return
            current = network
            report()
        }

        override fun onLost(network: Network) {
            if (network == current) current = null
        }
    }
}
