package dev.cloudlet.okhttp

import dev.cloudlet.okhttp.detour.Detour
import dev.cloudlet.okhttp.detour.SOURCE_HEADER
import dev.cloudlet.okhttp.fetch.NodeRouter
import dev.cloudlet.okhttp.fetch.report
import dev.cloudlet.okhttp.site.NodeAddress
import dev.cloudlet.okhttp.site.Settings
import dev.cloudlet.okhttp.site.Sites
import dev.cloudlet.okhttp.site.Trust
import okhttp3.Call
import okhttp3.HttpUrl
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Response
import java.io.Closeable
import java.util.concurrent.TimeUnit

/**
 * Serves an OkHttp client's GETs through a nearby site, and from the cloud when no node answers. An app needs one, and
 * can [install] it in any number of clients. It sends nothing until the first request, and nothing while it is idle.
 */
public class Cloudlets private constructor(settings: Settings, private val listener: Listener?) : Closeable {
    private val sites: Sites = Sites(settings)
    private val detour: Detour = Detour(NodeRouter(settings, sites))
    private val interceptor: Interceptor = Installed()
    private val networkWatch: Closeable? = settings.platform?.watchNetwork(::networkChanged)

    /** The nodes that are known, in the order in which they would be asked. */
    public val nodes: List<NodeStatus> get() = sites.current.statuses()

    /**
     * Adds the library to [http], in place of any earlier one. It makes no difference whether the client's other
     * settings come before or after this, or in a client that is derived from it.
     */
    public fun install(http: OkHttpClient.Builder): OkHttpClient.Builder = http.apply {
        interceptors().removeAll { it is Installed }
        // First, so that it sees when a call begins.
        interceptors().add(0, interceptor)
    }

    /** Says that the device has joined or left a network. What was known of nodes is dropped. */
    public fun networkChanged(): Unit = sites.startOver()

    /** Stops using nodes. The clients go on working, straight to the cloud. */
    override fun close() {
        networkWatch?.close()
        sites.close()
    }

    private inner class Installed : Interceptor {
        override fun intercept(chain: Interceptor.Chain): Response {
            val response = detour.intercept(chain)
            val report = response.report()
            listener?.answered(chain.call(), report)
            // Added only here, above the app's cache, which would repeat it for later calls.
            if (report.node == null) return response
            return response.newBuilder().header(SOURCE_HEADER, report.source.name.lowercase()).build()
        }
    }

    /** Picks requests by their URL. */
    public fun interface Filter {
        public fun matches(url: HttpUrl): Boolean
    }

    /** Hears of each call that has got a response, on that call's thread. It must be quick, and must not throw. */
    public fun interface Listener {
        public fun answered(call: Call, report: Report)
    }

    public class Builder internal constructor() {
        private val nodes: MutableList<String> = mutableListOf()
        private val authorities: MutableList<String> = mutableListOf()
        private val excluded: MutableList<Filter> = mutableListOf()
        private var nodeName: String? = null
        private var allowsPlaintext: Boolean = false
        private var allowsPinned: Boolean = false
        private var usesMembers: Boolean = true
        private var deadlineMillis: Long = 200
        private var platform: Platform? = null
        private var listener: Listener? = null

        /** Adds a node by its proxy address, as `HOST:PORT`. A DNS name may stand for several. */
        public fun node(address: String): Builder = apply { nodes += address }

        /** Uses only nodes that speak TLS, with a certificate from a CA in [caPem]. */
        public fun trust(caPem: String): Builder = apply { authorities += caPem }

        /** The same, for the bytes of a PEM file. */
        public fun trust(caPem: ByteArray): Builder = trust(Trust.textOf(caPem))

        /** Requires the nodes' certificates to be valid for this DNS name. By default any name will do. */
        public fun nodeName(name: String): Builder = apply { nodeName = name }

        /** Lets https requests and credentials go to a node off loopback without TLS. */
        public fun allowPlaintext(isAllowed: Boolean): Builder = apply { allowsPlaintext = isAllowed }

        /** Lets the site serve hosts whose certificates the app has pinned. The pins then hold for the cloud alone. */
        public fun allowPinned(isAllowed: Boolean): Builder = apply { allowsPinned = isAllowed }

        /** Whether the other members of a node's site are used too, as they are by default. */
        public fun members(areUsed: Boolean): Builder = apply { usesMembers = areUsed }

        /** How long nodes may be silent, together, before the cloud is asked. The default is 200 ms. */
        public fun deadline(duration: Long, unit: TimeUnit): Builder = apply {
            deadlineMillis = unit.toMillis(duration)
        }

        /** Sends the requests that [filter] matches straight to the cloud. */
        public fun exclude(filter: Filter): Builder = apply { excluded += filter }

        /** Follows the device's changes of network, and finds nodes, through [platform]. */
        public fun platform(platform: Platform): Builder = apply { this.platform = platform }

        /** Tells [listener] where each call was answered. */
        public fun listener(listener: Listener): Builder = apply { this.listener = listener }

        /** @throws IllegalArgumentException if an address, a certificate or another setting is wrong. */
        public fun build(): Cloudlets {
            val trust = if (authorities.isEmpty()) null else Trust(authorities, nodeName)
            require(trust != null || nodeName == null) { "nodeName needs a CA to trust" }
            require(deadlineMillis in 1..MAX_DEADLINE_MILLIS) { "the deadline must be from 1 ms to a minute" }
            val seeds = nodes.map {
                require(trust != null || !it.trim().startsWith("https:")) { "the node \"$it\" needs a CA to trust" }
                requireNotNull(NodeAddress.parse(it)) { "the node's address \"$it\" is not HOST:PORT" }
            }
            val settings = Settings(
                seeds = seeds,
                trust = trust,
                allowsPlaintext = allowsPlaintext,
                allowsPinned = allowsPinned,
                usesMembers = usesMembers,
                deadlineMillis = deadlineMillis,
                excluded = excluded.toList(),
                platform = platform,
            )
            return Cloudlets(settings, listener)
        }
    }

    public companion object {
        private const val MAX_DEADLINE_MILLIS: Long = 60_000

        @JvmStatic
        public fun builder(): Builder = Builder()

        /** Where [response], which has come from a client with the library installed, was answered. */
        @JvmStatic
        public fun report(response: Response): Report = response.report()
    }
}
