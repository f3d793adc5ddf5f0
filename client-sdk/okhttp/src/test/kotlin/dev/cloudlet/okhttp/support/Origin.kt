package dev.cloudlet.okhttp.support

import com.sun.net.httpserver.HttpExchange
import com.sun.net.httpserver.HttpServer
import com.sun.net.httpserver.HttpsConfigurator
import com.sun.net.httpserver.HttpsServer
import java.net.InetAddress
import java.net.InetSocketAddress
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.Executors

/** Answers with the path, unless a test has set a handler for it. */
class Origin(tls: Authority? = null) : AutoCloseable {
    init {
        System.setProperty("sun.net.httpserver.nodelay", "true")
    }

    private val threads = Executors.newCachedThreadPool { Thread(it).apply { isDaemon = true } }
    private val server: HttpServer = when (tls) {
        null -> HttpServer.create()
        else -> HttpsServer.create().apply { httpsConfigurator = HttpsConfigurator(tls.context()) }
    }.apply { bind(InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 256) }

    val port = server.address.port
    val url = "${if (tls == null) "http" else "https"}://127.0.0.1:$port"
    val asked = CopyOnWriteArrayList<HttpExchange>()

    init {
        server.executor = threads
        on("/") { reply(requestURI.rawPath) }
        server.start()
    }

    fun on(path: String, handle: HttpExchange.() -> Unit) {
        server.createContext(path) { exchange -> exchange.also(asked::add).use(handle) }
    }

    fun count(path: String) = asked.count { it.requestURI.path == path }

    override fun close() {
        threads.shutdownNow()
        server.stop(0)
    }
}

fun HttpExchange.reply(body: String, vararg headers: Pair<String, String>, status: Int = 200) =
    reply(body.toByteArray(), *headers, status = status)

fun HttpExchange.reply(body: ByteArray, vararg headers: Pair<String, String>, status: Int = 200) {
    mapOf("Cache-Control" to "max-age=600", *headers).forEach(responseHeaders::set)
    sendResponseHeaders(status, if (body.isEmpty()) -1 else body.size.toLong())
    responseBody.write(body)
}

/** Answers a `Range` too, and a condition on [tag]. */
fun HttpExchange.serve(body: ByteArray, tag: String, vararg headers: Pair<String, String>) {
    val all = arrayOf("ETag" to "\"$tag\"", *headers)
    if (header("If-None-Match") == "\"$tag\"") return reply("", *all, status = 304)
    val range = header("Range")?.takeIf { header("If-Range") in setOf(null, "\"$tag\"") } ?: return reply(body, *all)
    val (from, to) = range.removePrefix("bytes=").split('-').map { minOf(it.toIntOrNull() ?: body.size, body.size - 1) }
    reply(body.copyOfRange(from, to + 1), "Content-Range" to "bytes $from-$to/${body.size}", *all, status = 206)
}

fun HttpExchange.header(name: String): String? = requestHeaders.getFirst(name)

/** Until the origin closes. */
fun hang() = Thread.sleep(Long.MAX_VALUE)

val NO_STORE = "Cache-Control" to "no-store"
