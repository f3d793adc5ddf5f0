package dev.cloudlet.okhttp

import com.sun.net.httpserver.HttpExchange
import dev.cloudlet.okhttp.support.NO_STORE
import dev.cloudlet.okhttp.support.hang
import dev.cloudlet.okhttp.support.header
import dev.cloudlet.okhttp.support.reply
import dev.cloudlet.okhttp.support.serve
import okhttp3.CacheControl
import okhttp3.Call
import okhttp3.Callback
import okhttp3.Connection
import okhttp3.Cookie
import okhttp3.CookieJar
import okhttp3.EventListener
import okhttp3.HttpUrl
import okhttp3.Request
import okhttp3.RequestBody.Companion.toRequestBody
import okhttp3.Response
import retrofit2.Retrofit
import retrofit2.converter.scalars.ScalarsConverterFactory
import retrofit2.http.GET
import retrofit2.http.Path
import java.io.ByteArrayOutputStream
import java.io.EOFException
import java.io.IOException
import java.util.concurrent.CompletableFuture
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.TimeUnit.MILLISECONDS
import java.util.concurrent.atomic.AtomicInteger
import java.util.zip.GZIPOutputStream

/** Something that an app does, and what it sees then, with or without the library. */
class Behaviour(val name: String, val expected: List<Any?>, val run: App.() -> List<Any?>)

private fun behaviour(name: String, vararg expected: Any?, run: App.() -> List<Any?>) =
    Behaviour(name, expected.toList(), run)

private val TIMEOUTS = listOf(
    behaviour("the read timeout, for the head", "SocketTimeoutException") {
        on("/slow") { hang() }
        http.readTimeout(600, MILLISECONDS)
        listOf(get("/slow"))
    },
    behaviour("the read timeout, within the body", "SocketTimeoutException") {
        on("/stalls") { stallAfterAStart() }
        http.readTimeout(600, MILLISECONDS)
        listOf(get("/stalls"))
    },
    behaviour("an interceptor's read timeout", "SocketTimeoutException") {
        on("/slow") { hang() }
        http.readTimeout(0, MILLISECONDS).addInterceptor { it.withReadTimeout(600, MILLISECONDS).proceed(it.request()) }
        listOf(get("/slow"))
    },
    behaviour("the call timeout", "InterruptedIOException", "InterruptedIOException") {
        on("/slow") { hang() }
        on("/stalls") { stallAfterAStart() }
        http.readTimeout(0, MILLISECONDS).callTimeout(600, MILLISECONDS)
        listOf(get("/slow"), get("/stalls"))
    },
    behaviour("a cancel of a body that nobody reads", "hung up") {
        val outcome = CompletableFuture<String>()
        on("/live") {
            responseHeaders.set("Cache-Control", "no-store")
            sendResponseHeaders(200, 0)
            runCatching { while (true) responseBody.apply { write(1) }.flush().also { Thread.sleep(10) } }
            outcome.complete("hung up")
        }
        val call = call("/live")
        call.execute().use { call.cancel().run { listOf(outcome.get(20_000, MILLISECONDS)) } }
    },
    behaviour("a cancel", "Canceled", "Canceled") {
        val waiting = call("/slow")
        on("/slow") { waiting.cancel().also { hang() } }
        on("/stalls") { stallAfterAStart() }
        val reading = call("/stalls")
        val body = reading.execute().body.source().apply { readByte() }
        reading.cancel()
        val failures = listOf(runCatching { waiting.execute() }, runCatching { body.use { it.readUtf8() } })
        failures.map { if (it.exceptionOrNull() is IOException) "Canceled" else it }
    },
)

private val COOKIES_AND_LOGINS = listOf(
    behaviour("cookies, also those of a redirect", "200 user=ann", "200 user=ann") {
        on("/login") { reply("", NO_STORE, "Set-Cookie" to "user=ann; Path=/", "Location" to "me", status = 302) }
        on("/me") { reply(header("Cookie").orEmpty(), NO_STORE) }
        http.cookieJar(MemoryJar())
        listOf(get("/login"), get("/me"))
    },
    behaviour("each user's own reply", "200 ann", "200 bob") {
        on("/me") { reply(header("Cookie").orEmpty()) }
        listOf("ann", "bob").map { get("/me") { header("Cookie", it) } }
    },
    behaviour("the authenticator", "200 welcome", 1, 2) {
        on("/private") {
            if (header("Authorization") == "secret") reply("welcome", NO_STORE) else reply("", NO_STORE, status = 401)
        }
        val challenges = AtomicInteger()
        http.authenticator { _, refusal ->
            challenges.incrementAndGet()
            refusal.request.newBuilder().header("Authorization", "secret").build()
        }
        listOf(get("/private"), challenges.get(), count("/private"))
    },
)

private val CACHE = listOf(
    behaviour("the cache, and FORCE_CACHE", "504 ", "200 a", "200 a", "200 a", 2, 1) {
        on("/a") { reply("a") }
        val cache = cache()
        val forced = { get("/a") { cacheControl(CacheControl.FORCE_CACHE) } }
        listOf(forced(), get("/a"), get("/a"), forced(), cache.hitCount(), cache.networkCount())
    },
    behaviour("the cache's revalidation", "200 a", "200 a", 304) {
        on("/a") { serve("a".toByteArray(), "1", "Cache-Control" to "no-cache") }
        cache()
        listOf(get("/a"), get("/a"), call("/a").execute().use { it.networkResponse?.code })
    },
    behaviour("FORCE_NETWORK", "200 1", "200 2", "200 2") {
        val version = AtomicInteger()
        on("/a") { reply("${version.incrementAndGet()}") }
        cache()
        listOf(get("/a"), get("/a") { cacheControl(CacheControl.FORCE_NETWORK) }, get("/a"))
    },
    behaviour("no older version after a visit to a site", "200 1", "200 2", "200 2") {
        val version = AtomicInteger()
        on("/a") { reply("${version.incrementAndGet()}") }
        cache()
        listOf(away { get("/a") }, get("/a") { cacheControl(CacheControl.FORCE_NETWORK) }, away { get("/a") })
    },
    behaviour("no older version from a site", "200 1", "200 2", "200 2") {
        var version = 1
        on("/a") { serve("$version".toByteArray(), "$version", "Cache-Control" to "max-age=0, s-maxage=600") }
        cache()
        val first = get("/a")
        version = 2
        listOf(first, away { get("/a") }, get("/a"))
    },
    behaviour("a change is sent once, and the next get sees it", "200 old", "200 new", "200 new", 3) {
        var stored = "old"
        on("/note") {
            if (requestMethod == "PUT") stored = requestBody.reader().readText()
            reply(stored)
        }
        listOf(get("/note"), get("/note") { put("new".toRequestBody()) }, get("/note"), count("/note"))
    },
)

private val FOLLOW_UPS = listOf(
    behaviour("redirects", true, "there", 302, 1) {
        on("/moved") { reply("", NO_STORE, "Location" to url("/there"), status = 302) }
        on("/there") { reply("there") }
        call("/moved").execute().use {
            listOf(
                it.request.url.toString() == url("/there"),
                it.body.string(),
                it.priorResponse?.code,
                count("/moved"),
            )
        }
    },
    behaviour("redirects that are turned off", "302 ") {
        on("/moved") { reply("", "Location" to "there", status = 302) }
        http.followRedirects(false)
        listOf(get("/moved"))
    },
    behaviour("a loop of redirects", "ProtocolException", 21) {
        on("/loop") { reply("", NO_STORE, "Location" to "loop", status = 302) }
        listOf(get("/loop"), count("/loop"))
    },
    behaviour("a redirect to another server drops the credential", "200 null") {
        on("/moved") { reply("", NO_STORE, "Location" to stranger.url + "/token", status = 302) }
        listOf(get("/moved") { header("Authorization", "secret") })
    },
    behaviour("retries", "408 ", 2, "503 ", 2, "408 ", 3) {
        on("/late") { reply("", NO_STORE, status = 408) }
        on("/busy") { reply("", NO_STORE, "Retry-After" to "0", status = 503) }
        val retried = listOf(get("/late"), count("/late"), get("/busy"), count("/busy"))
        http.retryOnConnectionFailure(false)
        retried + listOf(get("/late"), count("/late"))
    },
    behaviour("the origin's errors", "404 no", "500 no", "502 no", 3) {
        on("/error") { reply("no", NO_STORE, status = requestURI.query.toInt()) }
        listOf(404, 500, 502).map { get("/error?$it") } + count("/error")
    },
    behaviour("a 407 from no proxy", "ProtocolException") {
        on("/odd") { reply("", NO_STORE, status = 407) }
        listOf(get("/odd"))
    },
)

private val MESSAGES = listOf(
    behaviour("gzip", "200 hi", "gzip") {
        val zipped = ByteArrayOutputStream().also { GZIPOutputStream(it).use { zip -> zip.write("hi".toByteArray()) } }
        on("/zipped") { reply(zipped.toByteArray(), "Content-Encoding" to "gzip") }
        val raw = call("/zipped") { header("Accept-Encoding", "gzip") }
        listOf(get("/zipped"), raw.execute().use { it.header("Content-Encoding") })
    },
    behaviour("a range, and an empty reply", "206 cd", "204 ") {
        on("/a") { serve("abcdef".toByteArray(), "1") }
        on("/empty") { reply("", status = 204) }
        listOf(get("/a") { header("Range", "bytes=2-3") }, get("/empty"))
    },
    behaviour("the URL and the headers that the origin gets", "/a%20b/%C3%A9//c%2F?q=a%20b&r=%2F&&s", true, "1") {
        on("/") { reply(requestURI.toString(), "Your-Host" to header("Host")!!, "Your-Own" to header("X-Own")!!) }
        call("/a b/é//c%2F?q=a b&r=%2F&&s#top") { header("X-Own", "1") }.execute().use {
            listOf(it.body.string().removePrefix(base), it.header("Your-Host")!! in url(""), it.header("Your-Own"))
        }
    },
    behaviour("a handshake for https alone", true) {
        listOf(call("/a").execute().use { (it.handshake != null) == it.request.isHttps })
    },
    behaviour("calls in the background", *Array(20) { "$it" }) {
        on("/n") { reply(requestURI.query) }
        List(20) { Body().also(call("/n?$it")::enqueue) }.map(Body::get)
    },
    behaviour("Retrofit", "soup", 404) {
        on("/menu/monday") { reply("soup") }
        on("/menu/never") { reply("", status = 404) }
        val retrofit = Retrofit.Builder().baseUrl(url("/")).client(http.build())
        val canteen = retrofit.addConverterFactory(ScalarsConverterFactory.create()).build().create(Canteen::class.java)
        listOf(canteen.menu("monday").execute().body(), canteen.menu("never").execute().code())
    },
)

private val OBSERVERS = listOf(
    behaviour("network interceptors", "200 1 2", "/moved gzip true", "/signed gzip true", "200 1 2", 1) {
        on("/moved") { reply("", "Location" to "signed", status = 301) }
        on("/signed") { reply(header("X-Steps").orEmpty(), NO_STORE) }
        val seen = CopyOnWriteArrayList<String>()
        val cache = cache()
        http.addNetworkInterceptor {
            val request = it.request()
            val isAppsCall = it.call().request().url.toString() == url("/moved") && it.connection() != null
            seen += "${request.url.toString().removePrefix(url(""))} ${request.header("Accept-Encoding")} $isAppsCall"
            val response = it.proceed(request.newBuilder().header("X-Steps", "1").build())
            response.newBuilder().header("Cache-Control", "max-age=60").build()
        }
        http.addNetworkInterceptor {
            it.proceed(it.request().newBuilder().header("X-Steps", it.request().header("X-Steps") + " 2").build())
        }
        listOf(get("/moved")) + seen + listOf(get("/signed"), cache.hitCount())
    },
    behaviour("a network interceptor that throws", "IllegalStateException", "EOFException", 2) {
        http.addNetworkInterceptor {
            it.proceed(it.request()).close()
            throw if (it.request().url.query == "bug") IllegalStateException() else EOFException()
        }
        listOf(get("/a?bug"), get("/a"), count("/a"))
    },
    behaviour("a network interceptor that takes its time, and reads the body", "200 a", 1) {
        on("/a") { reply("a", NO_STORE) }
        http.readTimeout(900, MILLISECONDS).addNetworkInterceptor {
            Thread.sleep(700)
            it.proceed(it.request()).apply { peekBody(100) }.also { Thread.sleep(700) }
        }
        listOf(get("/a"), count("/a"))
    },
    behaviour("an interceptor that tries twice", "200 2", listOf("callStart", "callEnd")) {
        val version = AtomicInteger()
        on("/a") { reply("${version.incrementAndGet()}", NO_STORE) }
        val events = Events().also(http::eventListener)
        http.interceptors().add(0) { it.proceed(it.request()).close().run { it.proceed(it.request()) } }
        listOf(get("/a"), events.seen.filter { it.startsWith("call") })
    },
    behaviour(
        "the event listener",
        listOf("callStart", "acquired", "request /a", "response 200"),
        listOf("bodyStart", "bodyEnd 5", "released", "callEnd"),
        1,
    ) {
        on("/a") { reply("hello") }
        val events = Events().also(http::eventListener)
        val call = call("/a")
        val response = call.execute()
        val untilTheHead = events.seen.toList()
        response.body.string()
        listOf(untilTheHead, events.seen.drop(untilTheHead.size), (events.calls + call).toSet().size)
    },
    behaviour("the event listener, for a body that fails", listOf("responseFailed", "released", "callFailed")) {
        on("/stalls") { stallAfterAStart() }
        val events = Events().also(http::eventListener)
        http.readTimeout(600, MILLISECONDS)
        get("/stalls")
        listOf(events.seen.takeLast(3))
    },
    behaviour("the dispatcher", 1, 1) {
        val idle = AtomicInteger()
        val dispatcher = http.build().dispatcher.apply { idleCallback = Runnable(idle::incrementAndGet) }
        on("/a") { reply("${dispatcher.runningCallsCount()}") }
        listOf(get("/a").removePrefix("200 ").toInt(), idle.get())
    },
)

/** In each of these, a node takes part. */
val BEHAVIOURS = TIMEOUTS + COOKIES_AND_LOGINS + CACHE + FOLLOW_UPS + MESSAGES + OBSERVERS

private fun HttpExchange.stallAfterAStart() {
    responseHeaders.set("ETag", "\"1\"")
    sendResponseHeaders(200, 100)
    responseBody.apply { write(ByteArray(10)) }.flush()
    hang()
}

interface Canteen {
    @GET("menu/{day}")
    fun menu(@Path("day") day: String): retrofit2.Call<String>
}

private class Body :
    CompletableFuture<String>(),
    Callback {
    override fun onResponse(call: Call, response: Response) {
        complete(response.body.string())
    }

    override fun onFailure(call: Call, e: IOException) {
        completeExceptionally(e)
    }
}

private class MemoryJar : CookieJar {
    private var cookies = emptyList<Cookie>()

    override fun loadForRequest(url: HttpUrl) = cookies.filter { it.matches(url) }

    override fun saveFromResponse(url: HttpUrl, cookies: List<Cookie>) {
        this.cookies = cookies
    }
}

class Events : EventListener() {
    val seen = CopyOnWriteArrayList<String>()
    val calls = CopyOnWriteArrayList<Call>()

    private fun note(call: Call, event: String) {
        calls += call
        seen += event
    }

    override fun callStart(call: Call) = note(call, "callStart")

    override fun connectionAcquired(call: Call, connection: Connection) = note(call, "acquired")

    override fun requestHeadersEnd(call: Call, request: Request) =
        note(call, "request /${request.url.pathSegments.last()}")

    override fun responseHeadersEnd(call: Call, response: Response) = note(call, "response ${response.code}")

    override fun responseBodyStart(call: Call) = note(call, "bodyStart")

    override fun responseBodyEnd(call: Call, byteCount: Long) = note(call, "bodyEnd $byteCount")

    override fun responseFailed(call: Call, ioe: IOException) = note(call, "responseFailed")

    override fun connectionReleased(call: Call, connection: Connection) = note(call, "released")

    override fun callEnd(call: Call) = note(call, "callEnd")

    override fun callFailed(call: Call, ioe: IOException) = note(call, "callFailed")
}
