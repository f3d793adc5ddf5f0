package dev.cloudlet.okhttp.detour

import okhttp3.Call
import okhttp3.Connection
import okhttp3.EventListener
import okhttp3.OkHttpClient
import java.io.IOException
import java.io.InterruptedIOException
import java.util.concurrent.TimeUnit

/**
 * The app's [call], whose body may not be OkHttp's own.
 *
 * OkHttp then takes the call for over once it has a response. It would stop the call's timeout, and report its end
 * before its body's. This keeps both going until the body is done.
 */
internal class DivertedCall(val call: Call, val internals: Internals) {
    val client: OkHttpClient = internals.clientOf(call)

    /** Looked up each time, since an interceptor may add a listener to the call. */
    val events: EventListener get() = held?.listener ?: internals.listenerOf(call)

    private val deadline: Long? = call.timeout().run {
        val byTimeout = (System.nanoTime() + timeoutNanos()).takeIf { timeoutNanos() > 0 }
        listOfNotNull(byTimeout, if (hasDeadline()) deadlineNanoTime() else null).minOrNull()
    }

    @Volatile private var open: Exchange? = null

    @Volatile private var held: HeldEnd? = null

    @Volatile private var hasTimedOut: Boolean = false

    /** What is left of the call's timeout. */
    val millisLeft: Long
        get() = deadline?.let { TimeUnit.NANOSECONDS.toMillis(it - System.nanoTime()) } ?: Long.MAX_VALUE

    /** What OkHttp would throw now, if the call has been cancelled or has run out of time. */
    fun interruption(): IOException? {
        if (millisLeft < 0 && !call.isCanceled()) {
            hasTimedOut = true
            call.cancel()
        }
        if (!call.isCanceled()) return null
        return if (hasTimedOut) InterruptedIOException("timeout") else IOException("Canceled")
    }

    /** Notes that the call's response is that of [exchange]. */
    @Synchronized
    fun opened(exchange: Exchange) {
        open = exchange.takeUnless { it.isDone }
    }

    /** Keeps OkHttp's report of the call's end from the app's listener, if a body is still to come. */
    @Synchronized
    fun holdEnd() {
        if (open != null && held == null) held = HeldEnd(events).also { internals.setListener(call, it) }
    }

    fun closed(exchange: Exchange, failure: IOException?) {
        val held = synchronized(this) {
            if (open !== exchange) return
            open = null
            held.also { held = null }
        } ?: return
        internals.setListener(call, held.listener)
        // If an interceptor has read the body, OkHttp has yet to report the end, and can now do so itself.
        if (!held.hasCome) return
        if (failure == null) events.callEnd(call) else events.callFailed(call, failure)
    }

    /** Stands in for the app's listener, with the few events that can follow a response. */
    private inner class HeldEnd(val listener: EventListener) : EventListener() {
        @Volatile var hasCome: Boolean = false

        override fun callEnd(call: Call) {
            hasCome = true
        }

        override fun callFailed(call: Call, ioe: IOException): Unit = listener.callFailed(call, ioe)

        override fun canceled(call: Call) {
            open?.cancel?.invoke()
            listener.canceled(call)
        }

        override fun connectionReleased(call: Call, connection: Connection): Unit =
            listener.connectionReleased(call, connection)
    }
}
