package dev.cloudlet.okhttp.support

import dev.cloudlet.okhttp.Cloudlets
import okhttp3.Call
import okhttp3.OkHttpClient
import okhttp3.Request
import org.junit.jupiter.api.AfterEach
import org.junit.jupiter.api.io.TempDir
import java.io.File
import java.util.concurrent.TimeUnit

/** An origin, and what else a test opens. */
abstract class Harness {
    @field:TempDir
    lateinit var folder: File

    private val opened = mutableListOf<AutoCloseable>()
    val origin = open(Origin())

    fun <T : AutoCloseable> open(part: T) = part.also(opened::add)

    fun node(vararg flags: String, origin: String? = this.origin.url) =
        open(Node(File(folder, "node-${opened.size}"), listOfNotNull(origin?.let { "--origin=$it" }) + flags))

    /** With a deadline that a healthy node meets even on a busy machine. */
    fun cloudlets(vararg nodes: String, set: Cloudlets.Builder.() -> Unit = {}) = Cloudlets.builder().run {
        nodes.forEach(::node)
        open(deadline(1500, TimeUnit.MILLISECONDS).apply(set).build())
    }

    fun Cloudlets.client(set: OkHttpClient.Builder.() -> Unit = {}) = install(OkHttpClient.Builder()).apply(set).build()

    @AfterEach
    fun closeAll() = opened.asReversed().forEach(AutoCloseable::close)
}

fun OkHttpClient.call(url: String, build: Request.Builder.() -> Unit = {}): Call =
    newCall(Request.Builder().url(url).apply(build).build())

/** Who has answered, and the body. */
fun OkHttpClient.fetch(url: String, build: Request.Builder.() -> Unit = {}) =
    call(url, build).execute().use { "${Cloudlets.report(it).source} ${it.body.string()}" }

fun OkHttpClient.reason(url: String, build: Request.Builder.() -> Unit = {}) =
    call(url, build).execute().use { Cloudlets.report(it).reason }

/** Waits for what a background probe brings about. The test's own timeout ends the wait. */
fun eventually(holds: () -> Boolean) {
    while (!holds()) Thread.sleep(20)
}

fun assertContains(text: String?, part: String) = check(text != null && part in text) { "\"$text\" lacks \"$part\"" }
