package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.site.Background
import dev.cloudlet.okhttp.site.now
import java.io.InterruptedIOException
import java.util.concurrent.TimeUnit
import java.util.concurrent.atomic.AtomicBoolean

/**
 * Calls [check] now and then while a thread is blocked, with the time at which it began to wait. That thread can so
 * make its requests itself, and a wait that is short costs next to nothing.
 */
internal class Watch(private val check: (waitingSince: Long) -> Unit) {
    @Volatile private var waitingSince: Long? = null
    private val isScheduled: AtomicBoolean = AtomicBoolean()

    fun <T> during(wait: () -> T): T {
        waitingSince = now()
        schedule(SHORTEST_MILLIS)
        try {
            return wait()
        } finally {
            waitingSince = null
        }
    }

    private fun schedule(millis: Long) {
        if (isScheduled.compareAndSet(false, true)) Background.timer.schedule(::tick, millis, TimeUnit.MILLISECONDS)
    }

    private fun tick() {
        isScheduled.set(false)
        val since = waitingSince ?: return
        schedule(((now() - since) / 50).coerceIn(SHORTEST_MILLIS, LONGEST_MILLIS))
        check(since)
    }

    private companion object {
        const val SHORTEST_MILLIS: Long = 10
        const val LONGEST_MILLIS: Long = 100
    }
}

/** Runs [wait], and fails as I/O does if the thread is interrupted. */
internal inline fun <T> interruptibly(wait: () -> T): T = try {
    wait()
} catch (_: InterruptedException) {
    Thread.currentThread().interrupt()
    throw InterruptedIOException("interrupted")
}

internal fun pause(millis: Long): Unit = interruptibly { Thread.sleep(millis) }
