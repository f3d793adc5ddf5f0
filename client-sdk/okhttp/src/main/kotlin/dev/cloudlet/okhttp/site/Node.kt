package dev.cloudlet.okhttp.site

import dev.cloudlet.okhttp.NodeStatus
import java.io.IOException
import java.net.InetSocketAddress
import java.security.cert.CertificateException
import javax.net.ssl.SSLPeerUnverifiedException

/** One node: what it serves, how near it is, and whether it is well. */
internal class Node(
    val address: InetSocketAddress,
    private val settings: Settings,
    private val dial: () -> Line,
    private val onDescribed: (Node, Description) -> Unit,
) {
    /** Kept while the node is down, since it may still be the only way out of the network. */
    @Volatile var description: Description? = null
        private set

    @Volatile var roundTripMillis: Double? = null
        private set

    @Volatile private var down: Down? = null

    @Volatile private var probingSince: Long? = null

    @Volatile private var open: Line? = null
    private var probedAt: Long = 0

    val isDown: Boolean get() = down != null

    /** A probe that is long in coming back counts against it at once. */
    val isWell: Boolean get() = description != null && !isDown && probeOwedMillis() <= settings.deadlineMillis / 2

    /** Whether a probe is asking it for the first time what it serves. */
    val isBeingMet: Boolean get() = description == null && !isDown && probingSince != null

    /** The same, and it has not yet been silent for too long. */
    val isAboutToAnswer: Boolean get() = isBeingMet && probeOwedMillis() <= settings.deadlineMillis

    /** Whether credentials and https requests may be sent to it. */
    val takesSecrets: Boolean =
        settings.trust != null || settings.allowsPlaintext || address.address.isLoopbackAddress

    private val name: String = address.address.hostAddress.let { if (':' in it) "[$it]" else it } + ":${address.port}"

    @Synchronized
    fun line(): Line = open ?: dial().also { open = it }

    fun status(): NodeStatus = NodeStatus(name, roundTripMillis, down?.cause)

    /** Takes it for down because [line] has failed, unless it has a newer one. True if it was not down until now. */
    @Synchronized
    fun markDown(line: Line?, cause: String): Boolean {
        if (open != null && open !== line) return false
        val was = down
        down = Down(cause, was?.since ?: now())
        roundTripMillis = null
        close()
        return was == null
    }

    /** Probes a node that is down once its pause is over, and one that [isInUse] every few seconds. */
    @Synchronized
    fun probeIfDue(isInUse: Boolean) {
        if (down?.isDue() ?: (isInUse && now() - probedAt >= DESCRIPTION_MILLIS)) probe()
    }

    /** Reads its description and measures it in the background, unless that is under way. */
    @Synchronized
    fun probe() {
        if (probingSince != null) return
        probedAt = now()
        probingSince = probedAt
        Background.workers.execute(::examine)
    }

    @Synchronized
    fun close() {
        open?.close()
        open = null
    }

    override fun toString(): String = name

    private fun probeOwedMillis(): Long = probingSince?.let { open?.owedMillis(it) } ?: 0

    /** Nothing else ends a node's being down, so that one which does answer, but too late, stays unused. */
    private fun examine() {
        var line: Line? = null
        try {
            line = line()
            val described = line.ask(line.protocol.site, settings.goneMillis + SETUP_MILLIS) { Description.read(it) }
            description = described
            // The first request may have had to connect, so it is a ping that counts.
            val trip = timePing(line).let { if (it < settings.deadlineMillis / 2) it else timePing(line) }
            if (trip >= settings.deadlineMillis / 2) throw IOException("its round trip takes ${trip.toLong()} ms")
            markWell(line, trip)
            onDescribed(this, described)
        } catch (failure: Exception) {
            // Not only I/O can fail: the app may lack a permission.
            markDown(line, explain(failure))
        } finally {
            probingSince = null
        }
    }

    private fun timePing(line: Line): Double {
        val began = System.nanoTime()
        return line.ask(line.protocol.ping, settings.goneMillis) { (System.nanoTime() - began) / 1e6 }
    }

    @Synchronized
    private fun markWell(line: Line, trip: Double) {
        if (open !== line) return
        down = null
        roundTripMillis = minOf(trip, roundTripMillis ?: trip)
    }

    /** The pause before the next probe is half of the time that the node has been down, within bounds. */
    private class Down(val cause: String, val since: Long) {
        private val nextProbe: Long = now() + ((now() - since) / 2).coerceIn(100, 10_000)

        fun isDue(): Boolean = now() >= nextProbe
    }

    private companion object {
        /** A rollout changes every address, and a client learns the new ones only while it has an old one left. */
        const val DESCRIPTION_MILLIS: Long = 5000

        /** What a device may need for its first handshake. */
        const val SETUP_MILLIS: Long = 1000
    }
}

/** Why a node cannot be used, for people. */
internal fun explain(failure: Throwable): String {
    val causes = generateSequence(failure) { it.cause }.take(8).toList()
    val message = causes.last().let { it.message ?: it.javaClass.simpleName }
    val isUntrusted = causes.any { it is CertificateException || it is SSLPeerUnverifiedException }
    return if (isUntrusted) "its certificate is not trusted: $message" else message
}
