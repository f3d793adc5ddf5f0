package dev.cloudlet.okhttp.site

import dev.cloudlet.okhttp.Cloudlets
import dev.cloudlet.okhttp.Platform

/** What the app has said about nodes, checked. */
internal class Settings(
    val seeds: List<NodeAddress>,
    val trust: Trust?,
    val allowsPlaintext: Boolean,
    val allowsPinned: Boolean,
    val usesMembers: Boolean,
    /** The longest that silent nodes may delay a request, together. */
    val deadlineMillis: Long,
    val excluded: List<Cloudlets.Filter>,
    val platform: Platform?,
) {
    /** After this much silence, no answer is expected of a node any more. */
    val goneMillis: Long = maxOf(2000, deadlineMillis)
}
