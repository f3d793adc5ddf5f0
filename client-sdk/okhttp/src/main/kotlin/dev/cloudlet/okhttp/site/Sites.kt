package dev.cloudlet.okhttp.site

/** Holds the [Site] of the network that the device is on. */
internal class Sites(private val settings: Settings) {
    private val dialer: Dialer = Dialer(settings)

    @Volatile var current: Site = Site(settings, dialer)
        private set

    @Volatile var isClosed: Boolean = false
        private set

    @Synchronized
    fun startOver() {
        current.close()
        if (!isClosed) current = Site(settings, dialer)
    }

    @Synchronized
    fun close() {
        isClosed = true
        current.close()
    }
}
