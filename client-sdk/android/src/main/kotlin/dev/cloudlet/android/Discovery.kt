package dev.cloudlet.android

import android.content.Context
import android.os.Handler
import android.os.HandlerThread
import dev.cloudlet.okhttp.Platform

/** Runs one [Search] at a time, on a thread that ends with the last. */
internal class Discovery(private val context: Context) {
    private val resolver = Resolver(context)
    private var isSearching = false
    private val waiting = LinkedHashSet<Platform.Found>()

    /** A search that is under way may be on a network that the device has left, so another follows it. */
    @Synchronized
    fun search(found: Platform.Found) {
        waiting += found
        if (isSearching) return
        isSearching = true
        val handler = Handler(HandlerThread("cloudlet-search").apply { start() }.looper)
        handler.post { next(handler) }
    }

    private fun next(handler: Handler) {
        val callers = takeWaiting()
        if (callers.isEmpty()) return handler.looper.quit()
        val found = Platform.Found { address -> callers.forEach { it.node(address) } }
        Search(context, handler, resolver, found) { next(handler) }.start()
    }

    @Synchronized
    private fun takeWaiting(): List<Platform.Found> {
        isSearching = waiting.isNotEmpty()
        return waiting.toList().also { waiting.clear() }
    }
}
