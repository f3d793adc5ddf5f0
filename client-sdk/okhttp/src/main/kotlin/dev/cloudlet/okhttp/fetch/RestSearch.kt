package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Source
import okhttp3.Response
import okio.BufferedSource
import okio.buffer
import java.io.IOException
import java.util.concurrent.CountDownLatch
import java.util.concurrent.atomic.AtomicBoolean

/** A reply that goes on where a body has stopped. */
internal class Continuation(val response: Response, val transfer: Transfer, val body: BufferedSource)

/** Looks for the [rest] of the body that [first] has begun, at another node or in the cloud. */
internal class RestSearch(private val first: Fetch, private val rest: Progress.Rest, val stall: Stall?) {
    private val isAbandoned: AtomicBoolean = AtomicBoolean()
    private val ended: CountDownLatch = CountDownLatch(1)
    private var found: Continuation? = null

    /** While the body has only stalled there is no limit to the tries, since its own timeout ends the wait. */
    @Volatile private var isPatient: Boolean = stall == Stall.NODE_IS_SILENT

    /** Calls [onFound] if it succeeds. */
    fun run(onFound: () -> Unit = {}) {
        try {
            val continuation = search() ?: return
            synchronized(this) { found = continuation }
            if (isAbandoned.get()) abandon() else onFound()
        } catch (_: IOException) {
            // The thread has been interrupted.
        } finally {
            ended.countDown()
        }
    }

    /** Null if the rest is not to be had. */
    fun await(): Continuation? {
        isPatient = false
        interruptibly(ended::await)
        return take()
    }

    fun abandon() {
        isAbandoned.set(true)
        take()?.body?.close()
    }

    @Synchronized
    private fun take(): Continuation? = found.also { found = null }

    private fun search(): Continuation? {
        var tries = 0
        while (tries < PAUSES_MILLIS.size || isPatient) {
            pause(PAUSES_MILLIS.getOrElse(tries) { PAUSES_MILLIS.last() })
            val fetch = Fetch(first.sites, first.hop, rest.request, isAbandoned = isAbandoned)
            if (fetch.interruption() != null) break
            val prefersCloud = tries++ > 0 || stall == Stall.ORIGIN_IS_SLOW || first.sites.isClosed
            try {
                val answer = Race(fetch, prefersCloud).run()
                join(answer)?.let { return it }
                // A node may have another version than the cloud.
                if (answer.report.source == Source.DIRECT && answer.response.code < 500) break
            } catch (_: IOException) {
                continue
            }
        }
        return null
    }

    private fun join(answer: Answer): Continuation? {
        val transfer = Transfer(answer.attempt, answer.response.body.source())
        val body = transfer.buffer()
        var fits = false
        try {
            // Until it brings a new byte or its end, it is no better than the body that has stopped.
            fits = rest.skipTo(answer.response, body) && (body.request(1) || rest.mayEndHere)
        } finally {
            if (!fits) body.close()
        }
        return Continuation(answer.response, transfer, body).takeIf { fits }
    }

    private companion object {
        /** The pause before each try. The last outlasts a change of network. */
        val PAUSES_MILLIS: List<Long> = listOf(0, 0, 1000)
    }
}
