package dev.cloudlet.android

import java.util.Locale

/** Which hosts are pinned, by Android's rule: the most specific domain that matches decides. */
internal class Pins(domains: List<Domain>, private val byDefault: Boolean) {
    class Domain(val name: String, val includesSubdomains: Boolean, val isPinned: Boolean) {
        private val suffix = ".$name"

        fun matches(host: String): Boolean = host == name || (includesSubdomains && host.endsWith(suffix))
    }

    private val longestFirst = domains.sortedByDescending { it.name.length }

    fun covers(host: String): Boolean {
        val name = host.lowercase(Locale.US).removeSuffix(".")
        return longestFirst.firstOrNull { it.matches(name) }?.isPinned ?: byDefault
    }

    companion object {
        val NONE = Pins(emptyList(), byDefault = false)
        val ALL = Pins(emptyList(), byDefault = true)
    }
}
