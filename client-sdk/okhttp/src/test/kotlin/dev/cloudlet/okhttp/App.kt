package dev.cloudlet.okhttp

import com.sun.net.httpserver.HttpExchange
import dev.cloudlet.okhttp.support.Origin
import dev.cloudlet.okhttp.support.call
import okhttp3.Cache
import okhttp3.OkHttpClient
import okhttp3.Request
import java.io.File

/** One run of a [Behaviour], on paths of its own below [base]. The library, if any, is in [http] already. */
class App(
    val http: OkHttpClient.Builder,
    val base: String,
    val stranger: Origin,
    private val origin: Origin,
    private val folder: File,
) {
    /** While it is, the library sends nothing to a node. */
    var isAway = false
        private set

    fun url(path: String) = origin.url + base + path

    fun on(path: String, handle: HttpExchange.() -> Unit) = origin.on(base + path, handle)

    fun count(path: String) = origin.count(base + path)

    fun cache() = Cache(File(folder, "cache$base"), 1L shl 20).also(http::cache)

    fun call(path: String, build: Request.Builder.() -> Unit = {}) = http.build().call(url(path), build)

    /** The status and the body, or the kind of failure. */
    fun get(path: String, build: Request.Builder.() -> Unit = {}): String =
        runCatching { call(path, build).execute().use { "${it.code} ${it.body.string()}" } }
            .getOrElse { it.javaClass.simpleName }

    fun <T> away(work: () -> T): T {
        isAway = true
        return work().also { isAway = false }
    }
}
