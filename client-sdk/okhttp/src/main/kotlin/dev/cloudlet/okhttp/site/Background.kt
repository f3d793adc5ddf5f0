package dev.cloudlet.okhttp.site

import java.util.concurrent.Executor
import java.util.concurrent.Executors
import java.util.concurrent.ScheduledExecutorService
import java.util.concurrent.ScheduledThreadPoolExecutor
import java.util.concurrent.ThreadFactory
import java.util.concurrent.TimeUnit

/** The library's threads. They end when they have nothing to do, and never keep a process alive. */
internal object Background {
    private val daemons: ThreadFactory = ThreadFactory {
        Thread(it, "Cloudlets").apply {
            isDaemon = true
            // Android would end the app, which can do without its nodes.
            setUncaughtExceptionHandler { _, failure -> failure.printStackTrace() }
        }
    }

    val workers: Executor = Executors.newCachedThreadPool(daemons)

    /** For work that never blocks. */
    val timer: ScheduledExecutorService = ScheduledThreadPoolExecutor(1, daemons).apply {
        setKeepAliveTime(1, TimeUnit.MINUTES)
        allowCoreThreadTimeOut(true)
    }
}

/** Milliseconds on a clock that is never set. */
internal fun now(): Long = TimeUnit.NANOSECONDS.toMillis(System.nanoTime())
