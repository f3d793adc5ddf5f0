package dev.cloudlet.android

import android.content.Context
import android.content.res.Configuration
import android.net.nsd.NsdManager
import android.net.nsd.NsdServiceInfo
import android.os.Build
import android.os.Handler

/**
 * Looks up a service's addresses and TXT record, with a time limit.
 *
 * Before Android 14, an `NsdManager` resolves one service at a time and cannot be told to give up, so a service that
 * has gone blocks it for good. This therefore has a manager apart from the app's, and replaces it when it is blocked.
 */
internal class Resolver(private val context: Context) {
    private var manager: NsdManager? = null
    private var replaced = 0

    /** Calls [done] once on [handler]'s thread, with null after a failure. */
    @Suppress("DEPRECATION") // Its successor needs Android 14, and is for following a service over time.
    fun resolve(service: NsdServiceInfo, handler: Handler, done: (NsdServiceInfo?) -> Unit) {
        val lookup = Lookup(handler, done)
        handler.postDelayed(lookup.timeout, TIMEOUT_MILLIS)
        attempt("resolve a node") { manager().resolveService(service, lookup) } ?: lookup.finish(null)
    }

    // Each context has a manager of its own.
    private fun manager(): NsdManager = manager ?: context.createConfigurationContext(Configuration())
        .let { it.getSystemService(Context.NSD_SERVICE) as NsdManager }
        .also { manager = it }

    @NewerApi
    private fun abandon(lookup: Lookup) {
        if (Build.VERSION.SDK_INT >= Build.VERSION_CODES.UPSIDE_DOWN_CAKE) {
            attempt("stop resolving a node") { manager?.stopServiceResolution(lookup) }
        } else if (replaced < MAX_REPLACED) {
            replaced++
            manager = null
        }
    }

    private inner class Lookup(private val handler: Handler, private val done: (NsdServiceInfo?) -> Unit) :
        NsdManager.ResolveListener {
        private var isDone = false
        val timeout = Runnable {
            abandon(this)
            deliver(null)
        }

        override fun onServiceResolved(service: NsdServiceInfo?) = finish(service)

        override fun onResolveFailed(service: NsdServiceInfo?, error: Int) = finish(null)

        fun finish(service: NsdServiceInfo?) {
            handler.post { deliver(service) }
        }

        private fun deliver(service: NsdServiceInfo?) {
            if (isDone) return
            isDone = true
            handler.removeCallbacks(timeout)
            done(service)
        }
    }

    private companion object {
        const val TIMEOUT_MILLIS = 1000L

        /** A manager cannot be closed, so each one that is replaced stays connected to the system. */
        const val MAX_REPLACED = 8
    }
}
