package dev.cloudlet

import dev.cloudlet.ffi.CacheOptions
import dev.cloudlet.ffi.Call
import dev.cloudlet.ffi.CloudletClient
import dev.cloudlet.ffi.CloudletException
import dev.cloudlet.ffi.CloudletStatus
import dev.cloudlet.ffi.Header
import dev.cloudlet.ffi.Options
import dev.cloudlet.ffi.Reach
import dev.cloudlet.ffi.Request
import dev.cloudlet.ffi.RequestKind
import kotlinx.coroutines.async
import kotlinx.coroutines.awaitAll
import kotlinx.coroutines.coroutineScope
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.sync.Semaphore
import kotlinx.coroutines.sync.withPermit
import java.io.File
import java.io.IOException
import kotlin.time.Duration
import kotlin.time.Duration.Companion.seconds

internal val DEFAULT_CLOUD_TIMEOUT: Duration = 30.seconds

/** The cache on the device. With a [folder], which one client at a time can use, it survives a restart. */
class DeviceCache @JvmOverloads constructor(
    val folder: File? = null,
    val memoryBytes: Long = 4L shl 20,
    val diskBytes: Long = 32L shl 20,
) {
    init {
        require(memoryBytes >= 0 && diskBytes >= 0) { "a cache's size cannot be negative" }
    }
}

/**
 * Fetches URLs through nearby cloudlets, and from the cloud when none answers. An app needs one. In Java, it
 * comes from [builder].
 *
 * A failure is a [CloudletException]; an HTTP error such as 404 is a [Reply]. Cancelling a coroutine
 * cancels its request.
 *
 * @param cloudlets gRPC addresses or DNS names, each as `HOST:PORT`.
 * @param ca a PEM certificate. With it, all cloudlets must speak TLS and have a certificate from this CA.
 * @param cloudletName a DNS name that those certificates must be valid for.
 * @param allowPlaintext lets https requests and credentials go to a cloudlet off loopback without TLS.
 * @param members whether the other nodes of a cloudlet's site are used too.
 * @param cloudCa a PEM certificate to trust for the cloud, beside the usual ones.
 * @param deadline how long cloudlets may be silent before the cloud is asked. By default it adapts.
 * @param cloudTimeout how long the cloud may stay silent.
 * @param tokenProvider gives the bearer token for a URL, or null, unless the request has an `Authorization` header.
 *   The interceptor does not use it, since OkHttp's own chain needs the token too: set it in an earlier interceptor.
 */
class Cloudlet(
    vararg cloudlets: String,
    ca: String? = null,
    cloudletName: String? = null,
    allowPlaintext: Boolean = false,
    members: Boolean = true,
    cache: DeviceCache? = null,
    cloudCa: String? = null,
    deadline: Duration? = null,
    cloudTimeout: Duration = DEFAULT_CLOUD_TIMEOUT,
    private val tokenProvider: suspend (url: String) -> String? = { null },
) : AutoCloseable {
    private val client: CloudletClient = CloudletClient(
        Options(
            cloudlets = cloudlets.toList(),
            caPem = ca,
            cloudletName = cloudletName,
            allowPlaintext = allowPlaintext,
            members = members,
            cloudCaPem = cloudCa,
            deadlineMillis = deadline?.toMillis(),
            cloudTimeoutMillis = cloudTimeout.toMillis(),
            cache = cache?.run { CacheOptions(memoryBytes.toULong(), folder?.path, diskBytes.toULong()) },
        ),
    )

    internal val hasCache: Boolean = cache != null

    /** The hosts of the listed cloudlets, if they are spoken to without TLS. */
    internal val plaintextHosts: List<String> = cloudlets.filter { ca == null }
        .map { it.trim().removePrefix("http://").substringBeforeLast(':').removeSurrounding("[", "]") }

    /** Fetches all of [url]. */
    suspend fun get(url: String, headers: Map<String, String> = emptyMap()): Reply =
        whole(call(url, RequestKind.Get, authorized(url, headers)))

    /** Fetches [url], and lets [read] take the body as it arrives. The transfer ends when that returns. */
    suspend fun <T> stream(
        url: String,
        headers: Map<String, String> = emptyMap(),
        read: suspend (StreamedReply) -> T,
    ): T = call(url, RequestKind.Get, authorized(url, headers)).use { read(StreamedReply(it.head(), it)) }

    /** Fetches [urls], 32 at a time. The results are in the same order, and one failure does not stop the others. */
    suspend fun getAll(urls: Iterable<String>, headers: Map<String, String> = emptyMap()): List<Result<Reply>> =
        coroutineScope {
            val room = Semaphore(32)
            urls.map { async { room.withPermit { runCatching { get(it, headers) } } } }.awaitAll()
        }

    /** Posts [input] to [url], which must change nothing: the request may be answered from a cache, or sent twice. */
    suspend fun compute(url: String, input: ByteArray, headers: Map<String, String> = emptyMap()): Reply =
        whole(call(url, RequestKind.Compute(input), authorized(url, headers)))

    /** Sends any request straight to the cloud, at most once. An unsafe method counts as [changed]. */
    suspend fun send(
        method: String,
        url: String,
        body: ByteArray = ByteArray(0),
        headers: Map<String, String> = emptyMap(),
    ): Reply = whole(call(url, RequestKind.Send(method, body), authorized(url, headers)))

    /** Says that the app has changed [url] at the cloud, so that the next get has it validated. */
    suspend fun changed(url: String): Unit = client.changed(url)

    /**
     * Drops every copy in the device cache, as an app should at logout. The replies to requests that are under way are
     * not stored. It blocks until the files are gone.
     */
    @Throws(IOException::class)
    fun clearCache(): Unit = try {
        runBlocking { client.clearCache() }
    } catch (failure: CloudletException) {
        throw IOException(failure.message, failure)
    }

    /** Says that the device has joined or left a network. */
    fun networkChanged(): Unit = client.networkChanged()

    /** Sets the cloudlets that the platform's discovery has found, each as `HOST:PORT`. That needs a CA. */
    fun found(addresses: Collection<String>): Unit = client.found(addresses.toList())

    /** Looks for cloudlets and measures them now. Requests do that by themselves, but do not wait for it. */
    suspend fun discover(): List<CloudletStatus> = client.discover()

    /** The cloudlets that are known, in the order in which they would be asked. */
    val cloudlets: List<CloudletStatus> get() = client.cloudlets()

    override fun close(): Unit = client.close()

    internal fun call(
        url: String,
        kind: RequestKind,
        headers: Iterable<Pair<String, String>>,
        reach: Reach = Reach.CLOUD,
    ): Call = client.call(Request(url, kind, reach, headers.map { (name, value) -> Header(name, value) }))

    internal suspend fun serves(url: String): Boolean = client.serves(url)

    private suspend fun authorized(url: String, headers: Map<String, String>): List<Pair<String, String>> {
        val token = if (headers.keys.any { it.equals("authorization", ignoreCase = true) }) null else tokenProvider(url)
        return headers.toList() + listOfNotNull(token?.let { "authorization" to "Bearer ${it.trim()}" })
    }

    private suspend fun whole(call: Call): Reply = call.use { Reply(it.head(), it.readAll()) }

    companion object {
        @JvmStatic
        fun builder(): CloudletBuilder = CloudletBuilder()
    }
}

private fun Duration.toMillis(): ULong = inWholeMilliseconds.coerceAtLeast(0).toULong()
