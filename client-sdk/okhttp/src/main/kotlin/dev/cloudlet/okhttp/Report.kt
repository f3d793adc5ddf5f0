package dev.cloudlet.okhttp

/** Where a call was answered, and why there. */
public class Report internal constructor(
    public val source: Source,
    /** The address of the node that has answered, if one has. */
    public val node: String?,
    /** For people to read. The wording may change. */
    public val reason: String,
) {
    override fun toString(): String = "$source: $reason"
}

/** Where a reply came from. A later release may add to these. */
public enum class Source {
    /** The app's own OkHttp cache, or one of its interceptors. */
    CACHE,

    /** The node had a fresh copy. */
    LOCAL,

    /** Another node of its site had one. */
    PEER,

    /** The site asked the origin. */
    ORIGIN,

    /** The site had a copy that is no longer fresh. */
    STALE,

    /** The device asked the cloud itself. */
    DIRECT,
}
