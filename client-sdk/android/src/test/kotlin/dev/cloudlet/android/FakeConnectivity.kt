package dev.cloudlet.android

import android.net.ConnectivityManager
import android.net.ConnectivityManager.NetworkCallback
import android.net.Network
import android.net.NetworkCapabilities
import android.net.NetworkRequest
import org.robolectric.annotation.Implementation
import org.robolectric.annotation.Implements
import org.robolectric.shadows.ShadowConnectivityManager
import org.robolectric.shadows.ShadowNetwork

/** A phone that starts on [cellular]. As on Android, a new callback is told of the networks that are there. */
@Implements(ConnectivityManager::class)
class FakeConnectivity : ShadowConnectivityManager() {
    @Implementation
    override fun getAllNetworks() = joined.toTypedArray()

    @Implementation(minSdk = 23)
    override fun getActiveNetwork() = default

    @Implementation
    override fun registerNetworkCallback(request: NetworkRequest, callback: NetworkCallback) {
        refusal?.let { throw it }
        requests[callback] = request
        joined.forEach(callback::onAvailable)
    }

    @Implementation(minSdk = 24)
    override fun registerDefaultNetworkCallback(callback: NetworkCallback) {
        refusal?.let { throw it }
        followers += callback
        default?.let(callback::onAvailable)
    }

    @Implementation
    override fun unregisterNetworkCallback(callback: NetworkCallback) {
        refusal?.let { throw it }
        require(requests.remove(callback) != null || followers.remove(callback)) { "not registered" }
    }

    companion object {
        val cellular: Network by lazy { ShadowNetwork.newInstance(100) }
        val wifi: Network by lazy { ShadowNetwork.newInstance(101) }
        private val joined = mutableListOf<Network>()
        private var default: Network? = null
        private val requests = mutableMapOf<NetworkCallback, NetworkRequest>()
        private val followers = mutableListOf<NetworkCallback>()
        var refusal: RuntimeException? = null
        val callbacks get() = requests.size + followers.size

        /** The network has no internet, and may be a VPN. */
        fun join(network: Network, isVpn: Boolean = false) {
            joined += network
            for ((callback, request) in requests) {
                val needs = request.networkCapabilities::hasCapability
                if (needs(NetworkCapabilities.NET_CAPABILITY_INTERNET)) continue
                if (!isVpn || !needs(NetworkCapabilities.NET_CAPABILITY_NOT_VPN)) callback.onAvailable(network)
            }
        }

        fun prefer(network: Network) {
            default?.let { old -> requests.keys.forEach { it.onLosing(old, 30_000) } }
            default = network
            followers.forEach { it.onAvailable(network) }
        }

        fun leave(network: Network) {
            joined -= network
            requests.keys.forEach { it.onLost(network) }
            if (network != default) return
            default = null
            followers.forEach { it.onLost(network) }
        }

        fun reset() {
            listOf(joined, followers, requests.keys).forEach { it.clear() }
            joined += cellular
            default = cellular
            refusal = null
        }
    }
}
