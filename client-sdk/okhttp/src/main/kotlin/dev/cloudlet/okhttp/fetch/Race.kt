package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.Source
import dev.cloudlet.okhttp.site.Background
import dev.cloudlet.okhttp.site.Node
import dev.cloudlet.okhttp.site.Site
import dev.cloudlet.okhttp.site.explain
import dev.cloudlet.okhttp.site.now
import okhttp3.Response
import java.io.IOException
import java.net.SocketTimeoutException
import java.util.concurrent.CountDownLatch

/**
 * Gets the start of a reply from whoever is well: a node, the next one, or the cloud.
 *
 * These are hedged requests: the attempt at a node that falls silent stays in the race while the next server is asked,
 * so a false alarm costs a second request and no time. The first attempt runs on the caller's thread, and any other in
 * the background.
 *
 * @param prefersCloud asks nodes only if the cloud fails.
 */
internal class Race(private val fetch: Fetch, prefersCloud: Boolean = false) {
    private val site: Site = fetch.site
    private val untried: MutableList<Node> =
        site.nodesFor(fetch.request).filter { it.isWell && !prefersCloud }.take(MAX_ASKED).toMutableList()

    private val attempts: MutableList<Attempt> = mutableListOf()
    private val running: MutableList<Attempt> = mutableListOf()

    /** The node whose turn it is, until it is the cloud's. */
    private var lead: NodeAttempt? = null
    private var cloud: CloudAttempt? = null
    private var cloudFailure: Throwable? = null

    /** The nodes that have been asked since the cloud was, or that had refused before. */
    private val spent: MutableSet<Node> = mutableSetOf()

    /** How much longer the nodes may be silent, together. */
    private var silenceLeft: Long = site.settings.deadlineMillis
    private var whyDirect: String = if (untried.isEmpty()) site.whyNot(fetch.request) else ""
    private var isOriginSlow: Boolean = false

    private var outcome: Result<Answer>? = null
    private val decided: CountDownLatch = CountDownLatch(1)

    fun run(): Answer {
        try {
            val first = synchronized(this) { next() }
            Watch { tick() }.during {
                // A lookup of the cloud's name cannot be cancelled, so it must not hold this thread.
                if (first is NodeAttempt) perform(first) else launch(first)
                interruptibly(decided::await)
            }
        } catch (interrupted: IOException) {
            synchronized(this) { decide(Result.failure(interrupted)) }?.getOrNull()?.response?.close()
            throw interrupted
        } finally {
            attempts.filter { it.isCancelled }.forEach { it.exchange?.abandon() }
        }
        return checkNotNull(outcome).getOrThrow()
    }

    private fun next(): Attempt {
        val node = untried.takeIf { silenceLeft >= WORTH_A_TRY_MILLIS }?.removeFirstOrNull()
        lead = node?.let { NodeAttempt(fetch, it) }
        return enter(lead ?: CloudAttempt(fetch).also { cloud = it })
    }

    private fun enter(attempt: Attempt): Attempt = attempt.also {
        attempts += it
        running += it
    }

    private fun launch(attempt: Attempt): Unit = Background.workers.execute { perform(attempt) }

    private fun perform(attempt: Attempt) {
        val result = runCatching(attempt::run)
        val hasLost = synchronized(this) {
            running -= attempt
            if (outcome != null) return@synchronized true
            result.fold({ won(attempt, it) }, { failed(attempt, it) })
            false
        }
        if (hasLost) result.getOrNull()?.close()
    }

    private fun won(attempt: Attempt, response: Response) {
        if (attempt === cloud && isOriginSlow) site.noteUnreachable(fetch.request.url)
        val report = (attempt as? NodeAttempt)?.report ?: Report(Source.DIRECT, null, whyDirect)
        decide(Result.success(Answer(attempt, response, report)))
    }

    private fun failed(attempt: Attempt, failure: Throwable) {
        val isApps = attempt.hasReplied && !attempt.isCancelled
        when {
            // These come from the app's own interceptors or its thread, and would come again.
            failure !is IOException || isApps || Thread.currentThread().isInterrupted ->
                decide(Result.failure(failure))

            attempt is NodeAttempt -> nodeFailed(attempt, failure)

            else -> cloudFailure = failure
        }
        if (outcome == null) askLastResorts()
    }

    private fun nodeFailed(attempt: NodeAttempt, failure: IOException) {
        val isTimeout = failure is SocketTimeoutException && attempt.sentAt != null
        // The origin has kept both the site and the device waiting, so this is the app's own timeout.
        if (isTimeout && !attempt.node.isDown && cloud?.sentAt != null) {
            site.noteTimeout(fetch.request.url)
            decide(Result.failure(failure))
            return
        }
        // An interceptor that refuses the node's connection may well take the cloud's.
        val kind =
            (failure as? Refusal)?.kind ?: Refusal.Kind.NOT_SERVED.takeIf { isTimeout || attempt.isBeingPrepared }
        when (kind) {
            null -> if (!attempt.isCancelled) attempt.markDown(explain(failure))
            Refusal.Kind.ORIGIN_UNREACHABLE -> site.noteUnreachable(fetch.request.url)
            Refusal.Kind.NOT_SERVED, Refusal.Kind.BUSY -> {}
        }
        spent += attempt.node
        // The nodes of a site have the same routes, and the same way to the origin.
        if (kind != null && kind != Refusal.Kind.BUSY) passOverAllNodes()
        if (attempt === lead) moveOn("the node ${attempt.node} has failed: ${explain(failure)}")
    }

    @Synchronized
    private fun tick() {
        if (outcome != null) return
        fetch.interruption()?.let {
            decide(Result.failure(it))
            return
        }
        // The time that the app's network interceptors take is no server's.
        if (running.any { it.hasReplied || it.isBeingPrepared }) return
        lead?.let(::checkLead)
        for (late in running) {
            if (late is NodeAttempt && late !== lead && late.silentMillis() > site.settings.goneMillis) late.cancel()
        }
        askLastResorts()
    }

    private fun checkLead(lead: NodeAttempt) {
        val deadline = site.settings.deadlineMillis
        // One node leaves half of the time to the others, if there are any.
        val allowed = minOf(if (untried.isEmpty()) deadline else deadline / 2, silenceLeft)
        // If the site has lately failed to reach the origin, it gets only the time to send a stored copy.
        val isCutOff = site.isUnreachable(fetch.request.url)
        val patience = if (isCutOff) minOf(fetch.patienceMillis, deadline) else fetch.patienceMillis
        if (lead.silentMillis() >= allowed) {
            lead.markDown("it is silent")
            silenceLeft -= allowed
            moveOn("the node ${lead.node} was silent for $allowed ms")
        } else if (now() - (lead.sentAt ?: lead.began) >= patience) {
            // A head start so short proves nothing, and a cloud that is merely quicker would renew it for ever.
            isOriginSlow = !isCutOff
            passOverAllNodes()
            moveOn("the site had no reply after $patience ms")
        }
    }

    private fun passOverAllNodes() {
        untried.clear()
        spent += site.nodesFor(fetch.request)
    }

    private fun moveOn(why: String) {
        whyDirect = why
        launch(next())
    }

    /** A site may be the only way out of its network. So if the cloud fails or is slow, any node is worth a try. */
    private fun askLastResorts() {
        val cloud = cloud ?: return
        if (cloudFailure == null && now() - cloud.began < CLOUD_HEAD_START_MILLIS) return
        val asked = running.filterIsInstance<NodeAttempt>().map { it.node }
        for (node in site.nodesFor(fetch.request).take(MAX_ASKED) - spent - asked.toSet()) {
            spent += node
            launch(enter(NodeAttempt(fetch, node)))
        }
        cloudFailure?.takeIf { running.isEmpty() && !site.expectsNews }?.let { decide(Result.failure(it)) }
    }

    /** Ends the race, and returns null. If it has ended before, this returns how. */
    private fun decide(result: Result<Answer>): Result<Answer>? {
        outcome?.let { return it }
        outcome = result
        running.forEach(Attempt::cancel)
        decided.countDown()
        return null
    }

    private companion object {
        const val MAX_ASKED: Int = 3

        /** With less time than this left, another node is not worth asking before the cloud. */
        const val WORTH_A_TRY_MILLIS: Long = 20
        const val CLOUD_HEAD_START_MILLIS: Long = 1000
    }
}
