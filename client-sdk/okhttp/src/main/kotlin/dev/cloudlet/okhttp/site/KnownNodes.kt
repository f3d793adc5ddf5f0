package dev.cloudlet.okhttp.site

import java.net.InetSocketAddress
import java.util.concurrent.CopyOnWriteArrayList

/** The nodes that are known on one network, and their order. */
internal class KnownNodes {
    /** In the order in which they became known. */
    private val list: MutableList<Node> = CopyOnWriteArrayList()
    private var isClosed: Boolean = false

    val all: List<Node> get() = list

    /** First those that are about as near as any, as they became known. Then the farther, and then the unmeasured. */
    fun ranked(): List<Node> {
        val trips = list.associateWith { it.roundTripMillis ?: Double.MAX_VALUE }
        val near = (trips.values.minOrNull() ?: 0.0) * 1.5 + NEARER_BY_MILLIS
        return trips.keys.sortedBy { maxOf(trips.getValue(it), near) }
    }

    /** Adds and probes the node that [make] makes, unless its [address] is known. */
    @Synchronized
    fun add(address: InetSocketAddress, make: () -> Node) {
        if (isClosed || list.any { it.address == address }) return
        // Strangers who advertise many addresses must not crowd out those that answer.
        if (list.size == MAX_NODES) list.remove(list.lastOrNull { it.isDown } ?: return)
        list.add(make().apply { probe() })
    }

    /** Forgets those that are down and no longer [named]. One that nobody names is kept while it answers. */
    @Synchronized
    fun prune(named: Set<InetSocketAddress>) {
        list.removeAll(list.filter { it.isDown && it.address !in named }.toSet())
    }

    @Synchronized
    fun close() {
        isClosed = true
        list.forEach(Node::close)
    }

    companion object {
        /** Each costs the device a handshake. */
        const val MAX_NODES: Int = 16

        /** A node gives way only to one that is nearer by a third and by this, so that noise moves no client. */
        private const val NEARER_BY_MILLIS: Double = 20.0
    }
}
