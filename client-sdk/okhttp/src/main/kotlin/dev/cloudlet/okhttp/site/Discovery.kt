package dev.cloudlet.okhttp.site

import okhttp3.Dns
import java.net.InetSocketAddress
import java.util.concurrent.ConcurrentHashMap
import java.util.concurrent.atomic.AtomicInteger

/** Finds nodes: in the app's list, through the platform, and among a site's members. Only requests set it off. */
internal class Discovery(private val settings: Settings, private val dialer: Dialer, private val known: KnownNodes) {
    private val seedsFound: MutableMap<NodeAddress, List<InetSocketAddress>> = ConcurrentHashMap()
    private val lookups: AtomicInteger = AtomicInteger()
    private var searchedAt: Long? = null
    private var pauseMillis: Long = SHORTEST_PAUSE_MILLIS

    /** That of the last client to search, for a name that the system does not know. */
    @Volatile private var appDns: Dns = Dns.SYSTEM

    /** Why a node that the app has named has no address. */
    @Volatile var unresolved: String? = null
        private set

    val isResolving: Boolean get() = lookups.get() > 0

    @Synchronized
    fun searchIfDue(dns: Dns) {
        val hasNode = known.all.any { !it.isDown }
        val waited = searchedAt?.let { now() - it }
        if (waited != null && (waited < (if (hasNode) LONGEST_PAUSE_MILLIS else pauseMillis) || isResolving)) return
        val hasFailed = waited != null && !hasNode
        pauseMillis = if (hasFailed) minOf(2 * pauseMillis, LONGEST_PAUSE_MILLIS) else SHORTEST_PAUSE_MILLIS
        searchedAt = now()
        appDns = dns
        settings.seeds.forEach(::lookUp)
        val platform = settings.platform?.takeIf { settings.trust != null } ?: return
        Background.workers.execute { platform.search { found(it) } }
    }

    private fun lookUp(seed: NodeAddress) {
        // An address needs no lookup, so nodes that are listed by theirs keep their order.
        if (seed.isLiteral) return addSeed(seed)
        lookups.incrementAndGet()
        Background.workers.execute {
            addSeed(seed)
            lookups.decrementAndGet()
        }
    }

    private fun addSeed(seed: NodeAddress) {
        val addresses = resolve(seed)
        if (addresses.isEmpty()) unresolved = "the name ${seed.host} has no address" else seedsFound[seed] = addresses
        addresses.forEach { add(it, seed.host) }
    }

    private fun found(text: String) {
        val name = NodeAddress.parse(text) ?: return
        Background.workers.execute { resolve(name).forEach { add(it, name.host) } }
    }

    private fun follow(node: Node, description: Description) {
        if (!settings.usesMembers) return
        val named = seedsFound.values.flatten().toMutableSet()
        for (member in description.members.take(KnownNodes.MAX_NODES)) {
            // A loopback address from a node on another machine would lead to this device, which is sent secrets.
            for (address in resolve(member).filter { node.address.isOnDevice() || !it.isOnDevice() }) {
                named += address
                add(address, member.host)
            }
        }
        known.prune(named)
    }

    private fun add(address: InetSocketAddress, name: String): Unit = known.add(address) {
        Node(address, settings, { dialer.line(address, name) }) { node, description -> follow(node, description) }
    }

    /** The system comes first, since an app's own resolver is often in the cloud, and knows no local names. */
    private fun resolve(name: NodeAddress): List<InetSocketAddress> {
        val resolvers = if (name.isLiteral) setOf(Dns.SYSTEM) else setOf(Dns.SYSTEM, appDns)
        val found = resolvers.firstNotNullOfOrNull { runCatching { it.lookup(name.host) }.getOrNull() }
        return found.orEmpty().take(KnownNodes.MAX_NODES).map { InetSocketAddress(it, name.port) }
    }

    private fun InetSocketAddress.isOnDevice(): Boolean = address.isLoopbackAddress || address.isAnyLocalAddress

    private companion object {
        /** With no node in reach, the pause between searches starts at this, and doubles. */
        const val SHORTEST_PAUSE_MILLIS: Long = 2000

        /** The pause while a node is in reach, and the most that doubling reaches. */
        const val LONGEST_PAUSE_MILLIS: Long = 300_000
    }
}
