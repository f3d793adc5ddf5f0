package dev.cloudlet.okhttp.site

import java.io.FilterInputStream
import java.io.FilterOutputStream
import java.io.InputStream
import java.io.OutputStream
import java.net.InetAddress
import java.net.Socket
import java.net.SocketAddress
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

    /** Since when the node owes an answer to what has been written. */
    @Volatile var owedSince: Long? = null
        private set

    fun heard() {
        heardAt = now()
        owedSince = null
    }

    fun asked() {
        if (owedSince == null) owedSince = now()
    }

    override fun createSocket(): Socket = Watched()

    override fun createSocket(host: String, port: Int): Socket = unused()

    override fun createSocket(host: String, port: Int, localHost: InetAddress, localPort: Int): Socket = unused()

    override fun createSocket(host: InetAddress, port: Int): Socket = unused()

    override fun createSocket(host: InetAddress, port: Int, localHost: InetAddress, localPort: Int): Socket = unused()

    private fun unused(): Nothing = throw UnsupportedOperationException("OkHttp connects its sockets itself")

    private inner class Watched : Socket() {
        override fun connect(endpoint: SocketAddress, timeout: Int) {
            // Or a ping would wait for the request before it to be acknowledged.
            tcpNoDelay = true
            asked()
            super.connect(endpoint, timeout)
            heard()
        }

        override fun getInputStream(): InputStream = object : FilterInputStream(super.getInputStream()) {
            override fun read(bytes: ByteArray, offset: Int, count: Int): Int =
                super.read(bytes, offset, count).also { if (it > 0) heard() }
        }

        override fun getOutputStream(): OutputStream = object : FilterOutputStream(super.getOutputStream()) {
            override fun write(bytes: ByteArray, offset: Int, count: Int) {
                asked()
                out.write(bytes, offset, count)
            }
        }
    }
}
