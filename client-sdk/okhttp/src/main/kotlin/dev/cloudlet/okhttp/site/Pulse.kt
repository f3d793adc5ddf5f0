package dev.cloudlet.okhttp.site

import java.io.FilterInputStream
import java.io.FilterOutputStream
import java.io.InputStream
import java.io.OutputStream
import java.net.InetAddress
import java.net.Socket
import java.net.SocketAddress
import java.util.concurrent.atomic.AtomicInteger
import javax.net.SocketFactory

/**
 * Makes the sockets to one node, and notes when bytes pass them.
 *
 * Any byte shows that the node is alive, also while a ping is stuck behind a download. And in a handshake, the time
 * that a slow device takes over its own part is not held against the node.
 */
internal class Pulse : SocketFactory() {
    @Volatile var heardAt: Long = Long.MIN_VALUE
        private set

    @Volatile private var askedAt: Long? = null

    @Volatile private var listeningSince: Long = Long.MIN_VALUE
    private val listeners: AtomicInteger = AtomicInteger()

    /** Before Android 11, TLS goes round a socket's streams. */
    @Volatile private var seesStreams: Boolean = false

    /** Since when the device has been listening in vain for an answer to what it has written. */
    val owedSince: Long?
        get() = askedAt?.takeIf { listeners.get() > 0 || !seesStreams }?.let { maxOf(it, listeningSince) }

    fun heard() {
        heardAt = now()
        askedAt = null
    }

    fun asked() {
        if (askedAt == null) askedAt = now()
    }

    override fun createSocket(): Socket = Watched()

    override fun createSocket(host: String, port: Int): Socket = unused()

    override fun createSocket(host: String, port: Int, localHost: InetAddress, localPort: Int): Socket = unused()

    override fun createSocket(host: InetAddress, port: Int): Socket = unused()

    override fun createSocket(host: InetAddress, port: Int, localHost: InetAddress, localPort: Int): Socket = unused()

    private fun unused(): Nothing = throw UnsupportedOperationException("OkHttp connects its sockets itself")

    private inline fun <T> listen(wait: () -> T): T {
        listeningSince = now()
        listeners.incrementAndGet()
        try {
            return wait()
        } finally {
            listeners.decrementAndGet()
        }
    }

    private inner class Watched : Socket() {
        override fun connect(endpoint: SocketAddress, timeout: Int) {
            // Or a ping would wait for the request before it to be acknowledged.
            tcpNoDelay = true
            asked()
            listen { super.connect(endpoint, timeout) }
            heard()
        }

        override fun getInputStream(): InputStream = object : FilterInputStream(super.getInputStream()) {
            override fun read(bytes: ByteArray, offset: Int, count: Int): Int =
                listen { super.read(bytes, offset, count).also { if (it > 0) heard() } }
        }

        override fun getOutputStream(): OutputStream = object : FilterOutputStream(super.getOutputStream()) {
            override fun write(bytes: ByteArray, offset: Int, count: Int) {
                seesStreams = true
                asked()
                out.write(bytes, offset, count)
            }
        }
    }
}
