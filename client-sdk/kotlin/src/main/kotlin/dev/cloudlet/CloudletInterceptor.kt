package dev.cloudlet

import dev.cloudlet.okhttp.detour.Detour
import dev.cloudlet.okhttp.detour.SOURCE_HEADER
import okhttp3.Interceptor
import okhttp3.Request
import okhttp3.Response
import java.io.IOException
import javax.net.ssl.SSLException

/**
 * Serves an OkHttp client's GETs through a [Cloudlet]. Add it with `addInterceptor`.
 *
 * It takes the place of OkHttp's connections alone, so the client's other settings hold. Whatever no cloudlet serves
 * goes OkHttp's own way, as does a request that `accepts` declines, or one for a pinned host. A response that it serves
 * has the header `Cloudlet-Source`.
 */
class CloudletInterceptor private constructor(private val router: CoreRouter) : Interceptor {
    @JvmOverloads
    constructor(cloudlet: Cloudlet, accepts: (Request) -> Boolean = { true }) :
        this(CoreRouter(cloudlet, accepts, allowsPinned = false))

    private val detour: Detour = Detour(router)

    /** One that also serves hosts whose certificates the app has pinned. The Rust core does not check the pins. */
    fun allowingPinned(): CloudletInterceptor = CloudletInterceptor(router.copy(allowsPinned = true))

    override fun intercept(chain: Interceptor.Chain): Response {
        val response = try {
            detour.intercept(chain)
        } catch (failure: IOException) {
            // Only here is it known that OkHttp has no other route to try.
            val isOffline = failure !is SSLException && !chain.call().isCanceled()
            if (!isOffline || !router.mayHaveCopy(chain.request())) throw failure
            detour.proceed(chain, chain.request().newBuilder().tag(Offline::class.java, Offline(failure)).build())
        }
        // Added only here, above the app's cache, which would repeat it for later calls.
        val source = response.networkResponse?.source ?: return response
        return response.newBuilder().header(SOURCE_HEADER, source.name.lowercase()).build()
    }
}
