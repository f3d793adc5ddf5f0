package dev.cloudlet

import com.sun.net.httpserver.HttpExchange
import com.sun.net.httpserver.HttpServer
import okhttp3.OkHttpClient
import okhttp3.Request
import org.junit.jupiter.api.AfterEach
import org.junit.jupiter.api.io.TempDir
import java.io.File
import java.net.InetAddress
import java.net.InetSocketAddress
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.Executors
import kotlin.time.Duration.Companion.seconds

/** A real `cloudlet serve` process. */
class Node(origin: String, folder: File, vararg flags: String) : AutoCloseable {
    private val process = ProcessBuilder(
        listOf(System.getProperty("cloudlet.binary"), "serve", "--json", "--exit-with-stdin", "--log-level=warn") +
            listOf("--origin=$origin", "--data-dir=$folder") +
            listOf("listen", "grpc-listen", "admin-listen").map { "--$it=127.0.0.1:0" } + flags,
    ).redirectError(ProcessBuilder.Redirect.INHERIT).start()

    val address = Regex("\"grpc\":\"(.*?)\"").find(process.inputStream.bufferedReader().readLine())!!.groupValues[1]

    fun freeze() = check(ProcessBuilder("sh", "-c", "kill -STOP ${process.pid()}").start().waitFor() == 0)

    override fun close() {
        process.destroyForcibly().waitFor()
    }
}

/** An origin that answers with the path unless a test has set a handler for it, and what else a test opens. */
abstract class Harness {
    @field:TempDir
    lateinit var folder: File

    private val opened = mutableListOf<AutoCloseable>()
    val asked = CopyOnWriteArrayList<HttpExchange>()
    val server: HttpServer = HttpServer.create(InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0)
    val origin = "http://127.0.0.1:${server.address.port}"

    init {
        server.executor = Executors.newCachedThreadPool { Thread(it).apply { isDaemon = true } }
        on("/") { reply(requestURI.path.toByteArray()) }
        server.start()
    }

    fun on(path: String, handle: HttpExchange.() -> Unit) {
        server.createContext(path) { exchange -> exchange.also(asked::add).use(handle) }
    }

    fun HttpExchange.reply(body: ByteArray, status: Int = 200, vararg headers: Pair<String, String>) {
        mapOf("Cache-Control" to "max-age=600", *headers).forEach(responseHeaders::set)
        sendResponseHeaders(status, if (body.isEmpty()) -1 else body.size.toLong())
        responseBody.write(body)
    }

    fun node(vararg flags: String, prefix: String = "") =
        Node(origin + prefix, File(folder, "node-${opened.size}"), *flags).also(opened::add)

    /** With a deadline that a healthy node meets even on a busy machine. */
    fun client(node: Node, cache: DeviceCache? = null) =
        Cloudlet(node.address, cache = cache, deadline = 2.seconds).also(opened::add)

    fun http(cloudlet: Cloudlet) = OkHttpClient.Builder().addInterceptor(CloudletInterceptor(cloudlet))

    fun OkHttpClient.call(path: String, build: Request.Builder.() -> Unit = {}) =
        newCall(Request.Builder().url(origin + path).apply(build).build())

    /** Who served the reply, and its body. */
    fun OkHttpClient.fetch(path: String, build: Request.Builder.() -> Unit = {}) =
        call(path, build).execute().use { "${it.header("Cloudlet-Source") ?: "okhttp"} ${it.body.string()}" }

    @AfterEach
    fun finish() {
        opened.forEach(AutoCloseable::close)
        server.stop(0)
    }
}
