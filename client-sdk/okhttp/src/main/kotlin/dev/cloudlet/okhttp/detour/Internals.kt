package dev.cloudlet.okhttp.detour

import okhttp3.Cache
import okhttp3.Call
import okhttp3.EventListener
import okhttp3.Interceptor
import okhttp3.OkHttpClient
import okhttp3.Request
import okhttp3.Response
import java.lang.reflect.Field
import java.lang.reflect.Method
import java.lang.reflect.Modifier

/**
 * All that is used of OkHttp beyond its API.
 *
 * OkHttp has no hook between its cache and its connections. An application interceptor that answers a request skips
 * redirects, cookies and the cache, and a network interceptor runs only once the cloud has been reached. So a step is
 * put into each call's own list of interceptors.
 */
internal class Internals private constructor() {
    private val realChain: Class<*> = Class.forName("okhttp3.internal.http.RealInterceptorChain")
    private val interceptors: Field = field(realChain, List::class.java)
    private val realCall: Class<*> = Class.forName("okhttp3.internal.connection.RealCall")
    private val client: Field = field(realCall, OkHttpClient::class.java)
    private val listener: Field = field(realCall, EventListener::class.java)
    private val connect: Class<*> = Class.forName("okhttp3.internal.connection.ConnectInterceptor")

    private val cacheLookup: Method = Cache::class.java.declaredMethods.single {
        it.returnType == Response::class.java && it.parameterTypes.toList() == listOf(Request::class.java)
    }

    private val platformClass: Class<*> = Class.forName("okhttp3.internal.platform.Platform")
    private val platform: Any? = platformClass.getMethod("get").invoke(null)
    private val cleartextPolicy: Method = platformClass.getMethod("isCleartextTrafficPermitted", String::class.java)

    /** The steps of the call that [chain] belongs to. Null if an interceptor has wrapped the chain. */
    @Suppress("UNCHECKED_CAST")
    fun stepsOf(chain: Interceptor.Chain): MutableList<Interceptor>? =
        if (realChain.isInstance(chain)) interceptors.get(chain) as? ArrayList<Interceptor> else null

    /** Whether [step] is the one that opens a connection. */
    fun connects(step: Interceptor): Boolean = connect.isInstance(step)

    fun clientOf(call: Call): OkHttpClient = client.get(call) as OkHttpClient

    fun listenerOf(call: Call): EventListener = listener.get(call) as EventListener

    fun setListener(call: Call, events: EventListener): Unit = listener.set(call, events)

    /** What [cache] has for [request], fresh or not. This does not count in its statistics. */
    fun lookUp(cache: Cache, request: Request): Response? = cacheLookup.invoke(cache, request) as Response?

    /** False where Android's network security policy bans it. */
    fun permitsCleartext(host: String): Boolean = cleartextPolicy.invoke(platform, host) as Boolean

    private fun field(owner: Class<*>, type: Class<*>): Field = owner.declaredFields
        .single { type.isAssignableFrom(it.type) && !Modifier.isStatic(it.modifiers) }
        .apply { isAccessible = true }

    companion object {
        /** Null if this OkHttp is built otherwise, or is closed to reflection. Every call then goes its usual way. */
        val found: Internals? by lazy { runCatching { Internals() }.getOrNull() }
    }
}
