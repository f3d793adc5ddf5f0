package dev.cloudlet

import dev.cloudlet.ffi.CloudletException
import java.util.concurrent.TimeUnit
import kotlin.time.Duration
import kotlin.time.Duration.Companion.milliseconds

/** Makes a [Cloudlet] for callers in Java. Each setting is the parameter of that name in its constructor. */
class CloudletBuilder internal constructor() {
    private val cloudlets: MutableList<String> = mutableListOf()
    private var ca: String? = null
    private var cloudletName: String? = null
    private var allowPlaintext: Boolean = false
    private var members: Boolean = true
    private var cache: DeviceCache? = null
    private var cloudCa: String? = null
    private var deadline: Duration? = null
    private var cloudTimeout: Duration = DEFAULT_CLOUD_TIMEOUT

    fun cloudlet(address: String): CloudletBuilder = apply { cloudlets += address }

    fun ca(pem: String): CloudletBuilder = apply { ca = pem }

    fun cloudletName(name: String): CloudletBuilder = apply { cloudletName = name }

    fun allowPlaintext(isAllowed: Boolean): CloudletBuilder = apply { allowPlaintext = isAllowed }

    fun members(areUsed: Boolean): CloudletBuilder = apply { members = areUsed }

    fun cache(cache: DeviceCache): CloudletBuilder = apply { this.cache = cache }

    fun cloudCa(pem: String): CloudletBuilder = apply { cloudCa = pem }

    fun deadline(duration: Long, unit: TimeUnit): CloudletBuilder = apply {
        deadline = unit.toMillis(duration).milliseconds
    }

    fun cloudTimeout(duration: Long, unit: TimeUnit): CloudletBuilder = apply {
        cloudTimeout = unit.toMillis(duration).milliseconds
    }

    /** @throws IllegalArgumentException if an address, a certificate or the cache's folder cannot be used. */
    fun build(): Cloudlet = try {
        construct()
    } catch (failure: CloudletException) {
        throw IllegalArgumentException(failure.message, failure)
    }

    private fun construct(): Cloudlet = Cloudlet(
        *cloudlets.toTypedArray(),
        ca = ca,
        cloudletName = cloudletName,
        allowPlaintext = allowPlaintext,
        members = members,
        cache = cache,
        cloudCa = cloudCa,
        deadline = deadline,
        cloudTimeout = cloudTimeout,
    )
}
