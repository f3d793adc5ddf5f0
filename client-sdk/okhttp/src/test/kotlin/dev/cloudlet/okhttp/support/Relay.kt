package dev.cloudlet.okhttp.support

import java.net.InetAddress
import java.net.ServerSocket
import java.net.Socket
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.CountDownLatch
import java.util.concurrent.atomic.AtomicLong
import kotlin.concurrent.thread

/** A piece of network on the way to [target], which counts what clients send, and can fail. */
class Relay(target: Int) : AutoCloseable {
    private val listener = ServerSocket(0, 256, InetAddress.getLoopbackAddress())
    private val sockets = CopyOnWriteArrayList<Socket>()

    @Volatile private var gate = CountDownLatch(0)

    @Volatile private var onLimit = {}
    private val untilLimit = AtomicLong(Long.MAX_VALUE)

    val port = listener.localPort
    val address = "127.0.0.1:$port"
    val bytesSent = AtomicLong()
    val connections get() = sockets.size / 2

    init {
        background {
            while (true) {
                val client = listener.accept()
                val server = runCatching { Socket(InetAddress.getLoopbackAddress(), target) }.getOrNull()
                if (server == null || listener.isClosed) {
                    listOfNotNull(client, server).forEach(Socket::close)
                    continue
                }
                sockets += listOf(client, server).onEach { it.tcpNoDelay = true }
                background { pump(client, server) { bytesSent.addAndGet(it) } }
                background { pump(server, client) { if (untilLimit.addAndGet(-it) < 0) reachLimit() } }
            }
        }
    }

    /** Lets nothing pass, as a network that drops all packets does. */
    fun stall() {
        gate = CountDownLatch(1)
    }

    fun recover() = gate.countDown()

    /** Runs [fault] once so many more bytes have come back. */
    fun after(bytes: Long, fault: () -> Unit) {
        onLimit = fault
        untilLimit.set(bytes)
    }

    override fun close() {
        listener.close()
        sockets.forEach(Socket::close)
        recover()
    }

    private fun reachLimit() {
        untilLimit.set(Long.MAX_VALUE)
        onLimit()
    }

    private fun pump(from: Socket, to: Socket, count: (Long) -> Unit) = to.use {
        val buffer = ByteArray(16 * 1024)
        while (true) {
            val read = from.getInputStream().read(buffer)
            if (read < 0) break
            count(read.toLong())
            gate.await()
            to.getOutputStream().write(buffer, 0, read)
        }
    }

    private fun background(work: () -> Unit) = thread(isDaemon = true) { runCatching(work) }
}
