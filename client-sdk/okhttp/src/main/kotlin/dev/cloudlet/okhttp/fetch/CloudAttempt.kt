package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.detour.withSource
import okhttp3.CookieJar
import okhttp3.Dispatcher
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.util.concurrent.TimeUnit

/** Asks the cloud, on the app's own connections. Unlike the app's call, it can be given up if a node wins. */
internal class CloudAttempt(fetch: Fetch) : Attempt(fetch) {
    override fun client(): OkHttpClient.Builder = fetch.hop.client.newBuilder().apply {
        interceptors().clear()
        networkInterceptors().clear()
        cache(null)
        cookieJar(CookieJar.NO_COOKIES)
        dispatcher(DISPATCHER)
        callTimeout(0, TimeUnit.MILLISECONDS)
        connectTimeout(fetch.hop.chain.connectTimeoutMillis().toLong(), TimeUnit.MILLISECONDS)
    }

    override fun destination(): Request = fetch.request

    override fun send(chain: Interceptor.Chain, request: Request): Response {
        val response = chain.proceed(request)
        return if (fetch.isForRest) response else response.withSource { Transfer(this, it) }
    }

    private companion object {
        /** The app's own would count these calls beside the app's. */
        val DISPATCHER: Dispatcher = Dispatcher()
    }
}
