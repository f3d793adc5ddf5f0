package dev.cloudlet.android

import android.net.nsd.NsdManager
import android.net.nsd.NsdServiceInfo
import android.os.Build
import android.os.Handler
import android.os.HandlerThread
import android.os.Looper
import org.robolectric.annotation.Implementation
import org.robolectric.annotation.Implements
import org.robolectric.shadows.ShadowNsdManager
import org.robolectric.shadows.ShadowSystemClock
import java.net.InetAddress
import java.time.Duration
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.CountDownLatch
import java.util.concurrent.TimeUnit

/** A network with [services] on it. As on Android before version 14, a manager resolves one service at a time. */
@Implements(NsdManager::class)
class FakeNsd : ShadowNsdManager() {
    private var isBlocked = false

    @Implementation
    fun discoverServices(type: String, protocol: Int, listener: NsdManager.DiscoveryListener) {
        check(type == "_cloudlet._tcp" && protocol == NsdManager.PROTOCOL_DNS_SD)
        searches++
        if (fault == Fault.DISCOVERY_THROWS) throw SecurityException()
        if (fault == Fault.DISCOVERY_FAILS) return listener.onStartDiscoveryFailed(type, NsdManager.FAILURE_MAX_LIMIT)
        listeners += listener
        services.forEach { listener.onServiceFound(NsdServiceInfo().apply { serviceName = it.serviceName }) }
    }

    @Implementation
    fun stopServiceDiscovery(listener: NsdManager.DiscoveryListener) {
        require(listeners.remove(listener)) { "listener not registered" }
    }

    @Implementation
    fun resolveService(service: NsdServiceInfo, listener: NsdManager.ResolveListener) {
        asked += service.serviceName
        if (fault == Fault.RESOLVE_THROWS) throw IllegalArgumentException()
        if (isBlocked) return listener.onResolveFailed(service, NsdManager.FAILURE_ALREADY_ACTIVE)
        isBlocked = Build.VERSION.SDK_INT < 34
        resolving += listener
        if (service.serviceName == SILENT) return
        // Later, so that a second request could come first.
        Handler(Looper.myLooper()!!).post {
            isBlocked = false
            resolving -= listener
            when (service.serviceName) {
                FAILING -> listener.onResolveFailed(service, NsdManager.FAILURE_INTERNAL_ERROR)
                else -> listener.onServiceResolved(services.first { it.serviceName == service.serviceName })
            }
        }
    }

    @Implementation(minSdk = 34)
    fun stopServiceResolution(listener: NsdManager.ResolveListener) {
        require(resolving.remove(listener)) { "listener not registered" }
    }

    enum class Fault { DISCOVERY_THROWS, DISCOVERY_FAILS, RESOLVE_THROWS }

    companion object {
        /** The names of a service that never answers, and of one that cannot be resolved. */
        const val SILENT = "silent"
        const val FAILING = "failing"

        private val services = CopyOnWriteArrayList<NsdServiceInfo>()
        val listeners = CopyOnWriteArrayList<NsdManager.DiscoveryListener>()
        val resolving = CopyOnWriteArrayList<NsdManager.ResolveListener>()
        val asked = CopyOnWriteArrayList<String>()

        @Volatile var searches = 0

        @Volatile var fault: Fault? = null

        @Suppress("DEPRECATION")
        fun advertise(name: String, address: InetAddress, proxy: String?) = NsdServiceInfo().apply {
            serviceName = name
            host = address
            port = 7071
            if (proxy != null) setAttribute("proxy", proxy)
            services += this
        }

        fun advertise(name: String, address: String, proxy: String? = "7070") =
            advertise(name, InetAddress.getByName(address), proxy)

        fun reset() {
            // Three rounds end a search, a lookup that outlasts it, and a search that was waiting.
            repeat(3) { pass(millis = 2000) }
            listOf(services, listeners, resolving, asked).forEach { it.clear() }
            searches = 0
            fault = null
        }
    }
}

fun searchThreads() = Thread.getAllStackTraces().keys.filter { it.name == "cloudlet-search" }

/** Moves Android's clock on, and returns when the searches have done all that is due. */
fun pass(millis: Long = 0) {
    searchThreads().forEach(::awaitIdle)
    ShadowSystemClock.advanceBy(Duration.ofMillis(millis))
    searchThreads().forEach(::awaitIdle)
}

private fun awaitIdle(thread: Thread) {
    val idle = CountDownLatch(1)
    Handler((thread as HandlerThread).looper ?: return).post {
        Looper.myQueue().addIdleHandler {
            idle.countDown()
            false
        }
    }
    await("the search is idle or over") { idle.count == 0L || !thread.isAlive }
}

fun await(what: String, isTrue: () -> Boolean) {
    val until = System.nanoTime() + TimeUnit.SECONDS.toNanos(20)
    while (!isTrue()) {
        check(System.nanoTime() < until) { "timed out waiting until $what" }
        Thread.sleep(2)
    }
}
