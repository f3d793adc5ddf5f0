package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.site.Background
import okio.Buffer
import okio.Source
import okio.Timeout
import java.io.EOFException
import java.io.IOException
import java.io.InterruptedIOException
import java.net.SocketTimeoutException

/**
 * A body from a node, which goes on from another node or the cloud if it breaks off. If it only stalls, it is kept
 * until the rest has been found elsewhere, since it may yet move again, and may be one that cannot be had twice.
 */
internal class ResumingSource(first: Transfer, private val progress: Progress) : Source {
    private val fetch: Fetch = first.fetch
    private val firstAttempt: Attempt = first.attempt

    @Volatile private var body: Source = first
    private var search: RestSearch? = null

    @Volatile private var isClosed: Boolean = false

    init {
        adopt(first)
    }

    override fun read(sink: Buffer, byteCount: Long): Long {
        while (true) {
            val left = progress.left
            if (left == 0L) return -1L
            try {
                val count = body.read(sink, minOf(byteCount, left ?: byteCount))
                if (count < 0 && left != null) throw EOFException("the body ends $left bytes early")
                moved(sink, maxOf(count, 0))
                return count
            } catch (failure: IOException) {
                goOn(continuation(failure) ?: throw failure)
            }
        }
    }

    override fun timeout(): Timeout = body.timeout()

    override fun close() {
        isClosed = true
        release()
    }

    private fun release() {
        moved(Buffer(), 0)
        body.close()
    }

    private fun moved(sink: Buffer, count: Long) {
        val needless = synchronized(this) {
            progress.count(sink, count)
            search.also { search = null }
        }
        needless?.abandon()
    }

    @Synchronized
    private fun stalled(stalled: Transfer, why: Stall) {
        // A slow reply without a validator may be a live one, which is not worth a second request.
        if (search != null || isClosed || (why == Stall.ORIGIN_IS_SLOW && !progress.isByRange)) return
        val begun = RestSearch(fetch, progress.rest() ?: return, why)
        search = begun
        Background.workers.execute { begun.run(onFound = { stalled.attempt.cancel() }) }
    }

    private fun continuation(failure: IOException): Continuation? {
        val begun = synchronized(this) { search }
        // The app's own timeout holds, unless it is the node that has used it up.
        val isNodesTimeout = failure is SocketTimeoutException && begun?.stall == Stall.NODE_IS_SILENT
        if (isClosed || fetch.interruption() != null) return null
        if (failure is InterruptedIOException && !isNodesTimeout) return null
        return (begun ?: RestSearch(fetch, progress.rest() ?: return null, null).apply { run() }).await()
    }

    private fun goOn(next: Continuation) {
        release()
        progress.continueWith(next.response)
        adopt(next.transfer)
        firstAttempt.successor = next.transfer.attempt
        body = next.body
    }

    private fun adopt(transfer: Transfer) {
        transfer.fetch = fetch
        transfer.onStall = { why -> stalled(transfer, why) }
    }
}
