package dev.cloudlet.okhttp.detour

import okhttp3.Interceptor
import okhttp3.Request
import okhttp3.Response

/** Decides where each request goes that the app's client would now send over the network. */
internal fun interface Router {
    fun route(hop: Hop): Response
}

/**
 * An application interceptor that gives [router] the place of OkHttp's connections:
 *
 * ```text
 * interceptors → redirects, authenticator, retries → cookies, gzip → cache → router ┬→ connect → network interceptors
 *                                                                                   └→ Exchange → network interceptors
 * ```
 *
 * So all that comes before the router is the app's own, and needs no imitation.
 *
 * This package is also compiled into `dev.cloudlet:cloudlet`, and so uses no other.
 */
internal class Detour(private val router: Router) : Interceptor {
    override fun intercept(chain: Interceptor.Chain): Response = proceed(chain, chain.request())

    fun proceed(chain: Interceptor.Chain, request: Request): Response {
        val call = divert(chain)
        return chain.proceed(request).also { call?.holdEnd() }
    }

    private fun divert(chain: Interceptor.Chain): DivertedCall? {
        val internals = Internals.found ?: return null
        val steps = internals.stepsOf(chain) ?: return null
        // An earlier interceptor may proceed more than once.
        for (step in steps) if (step is Step && step.router === router) return step.call
        val place = steps.indexOfFirst(internals::connects)
        if (place < 0) return null
        return DivertedCall(chain.call(), internals).also { steps.add(place, Step(router, it)) }
    }

    private class Step(val router: Router, val call: DivertedCall) : Interceptor {
        override fun intercept(chain: Interceptor.Chain): Response = router.route(Hop(chain, call))
    }
}
