package dev.cloudlet.okhttp

import java.io.Closeable

/** What only the device's operating system knows. `cloudlet-android` has one for Android. */
public interface Platform {
    /** Runs [changed] whenever the device joins or leaves a network, until the result is closed. */
    public fun watchNetwork(changed: Runnable): Closeable

    /**
     * Looks for nodes for a short while, without blocking. It is called on a background thread when a request makes a
     * search due, and only if the app has given a CA to trust, since anyone can advertise a node.
     */
    public fun search(found: Found)

    /** Whether the platform's own configuration pins the certificate of [host]. Asked for each https request. */
    public fun isPinned(host: String): Boolean

    /** Takes what a [search] finds, on any thread. */
    public fun interface Found {
        /** [address] is a proxy address, as `HOST:PORT`. */
        public fun node(address: String)
    }
}
