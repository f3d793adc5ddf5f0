package dev.cloudlet.okhttp

/** What a client knows of a node. */
public class NodeStatus internal constructor(
    /** Its proxy address. */
    public val address: String,
    /** Its shortest recent round trip, once that has been measured and while it is well. */
    public val roundTripMillis: Double?,
    /** Why it is not being used, if it has failed. */
    public val problem: String?,
) {
    override fun toString(): String = "$address: ${problem ?: roundTripMillis?.let { "$it ms" } ?: "not measured yet"}"
}
