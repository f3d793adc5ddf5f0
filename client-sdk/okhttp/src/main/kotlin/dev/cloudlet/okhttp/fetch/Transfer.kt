package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.site.now
import okio.Buffer
import okio.ForwardingSource
import okio.Source
import java.io.IOException

/** Why no bytes of a body are coming. */
internal enum class Stall { NODE_IS_SILENT, ORIGIN_IS_SLOW }

/** The body that [attempt] is getting, watched while a reader waits for it. */
internal class Transfer(val attempt: Attempt, body: Source) : ForwardingSource(body) {
    /** Called again and again while the body stalls. */
    @Volatile var onStall: (Stall) -> Unit = { if (it == Stall.NODE_IS_SILENT) attempt.cancel() }

    /** Whose interruption ends the transfer. */
    @Volatile var fetch: Fetch = attempt.fetch

    private val watch: Watch = Watch { check(it) }

    override fun read(sink: Buffer, byteCount: Long): Long = watch.during { delegate.read(sink, byteCount) }

    /** Closing tells the server, and so fails if that has gone. The app must not hear of it. */
    override fun close() {
        try {
            delegate.close()
        } catch (_: IOException) {
            attempt.cancel()
        }
    }

    private fun check(waitingSince: Long) {
        if (fetch.interruption() != null) return attempt.cancel()
        if (attempt !is NodeAttempt) return
        if (attempt.silentMillis(waitingSince) >= fetch.site.settings.deadlineMillis) {
            if (!attempt.node.isDown) attempt.markDown("it is silent")
            onStall(Stall.NODE_IS_SILENT)
        } else if (now() - waitingSince >= fetch.patienceMillis) {
            onStall(Stall.ORIGIN_IS_SLOW)
        }
    }
}
