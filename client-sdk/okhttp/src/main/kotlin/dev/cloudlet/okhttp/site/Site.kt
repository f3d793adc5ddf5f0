package dev.cloudlet.okhttp.site

import dev.cloudlet.okhttp.NodeStatus
import dev.cloudlet.okhttp.detour.authority
import okhttp3.Dns
import okhttp3.HttpUrl
import okhttp3.Request

/** What is known on one network, and which nodes to ask. Nothing here runs on a timer, so an idle client is silent. */
internal class Site(val settings: Settings, dialer: Dialer) {
    private val known: KnownNodes = KnownNodes()
    private val discovery: Discovery = Discovery(settings, dialer, known)
    private val firstUse: Long by lazy { now() }

    @Volatile private var isMet: Boolean = false

    /** The origins and the paths that the site has lately failed to reach, each with the time of that. */
    private val unreachable: Recent<String, Long> = Recent(64)

    /** Whether a node may soon say for the first time what it serves. */
    val expectsNews: Boolean get() = known.all.any { it.isAboutToAnswer }

    /** Starts the search and the probes that are due. */
    fun use(dns: Dns) {
        discovery.searchIfDue(dns)
        val best = known.ranked().firstOrNull { !it.isDown }
        known.all.forEach { it.probeIfDue(isInUse = it === best) }
    }

    /** Whether a request should wait a moment more to learn what the site serves. Only the first on a network do. */
    fun isWorthWaitingFor(): Boolean {
        if (isMet) return false
        val waited = now() - firstUse
        val isComing = (discovery.isResolving && waited < settings.deadlineMillis) || expectsNews
        if (!isComing || known.all.any { it.isWell } || waited > settings.goneMillis) isMet = true
        return !isMet
    }

    /** The nodes that may be sent [request], best first, whether or not they are well. */
    fun nodesFor(request: Request): List<Node> = known.ranked().filter { it.takes(request) }

    /** Whether a node could come to be asked for [request], should the cloud fail. */
    fun mightServe(request: Request): Boolean = known.all.run {
        any { it.takes(request) } || (all { it.description == null } && any { it.isBeingMet })
    }

    /** Why no node that is well may be sent [request]. */
    fun whyNot(request: Request): String {
        val nodes = known.all
        val serving = nodes.filter { it.description?.serves(request.url) == true }
        val silent = serving.ifEmpty { nodes }.firstOrNull { !it.isWell }
        return when {
            nodes.isEmpty() -> discovery.unresolved ?: "no node is known"
            serving.isEmpty() && nodes.any { it.description != null } -> "the site does not serve this URL"
            silent != null -> "the node $silent is not used: ${silent.status().problem ?: "it is silent"}"
            else -> "https requests and credentials need a node with TLS, unless plaintext is allowed"
        }
    }

    /** The fault may be the device's own link, so the others are probed at once, not found out one at a time. */
    fun markDown(node: Node, line: Line, cause: String) {
        if (node.markDown(line, cause)) known.all.filterNot { it.isDown }.forEach(Node::probe)
    }

    fun noteUnreachable(url: HttpUrl): Unit = unreachable.put(url.authority, now())

    /** The cloud has had only a part of the timeout, and may need more. Other URLs may well be quick. */
    fun noteTimeout(url: HttpUrl): Unit = unreachable.put(url.authority + url.encodedPath, now())

    fun isUnreachable(url: HttpUrl): Boolean = listOf(url.authority, url.authority + url.encodedPath)
        .any { key -> unreachable[key]?.let { now() - it < 60_000 } == true }

    fun statuses(): List<NodeStatus> = known.ranked().map(Node::status)

    fun close(): Unit = known.close()
}
