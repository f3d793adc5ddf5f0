package dev.cloudlet.okhttp.site

/** A map for any thread, which keeps only the [capacity] entries that were put last. */
internal class Recent<K, V : Any>(private val capacity: Int) {
    private val entries: LinkedHashMap<K, V> = LinkedHashMap()

    @Synchronized
    operator fun get(key: K): V? = entries[key]

    @Synchronized
    fun put(key: K, value: V) {
        entries.remove(key)
        entries[key] = value
        if (entries.size > capacity) entries.remove(entries.keys.first())
    }

    /** Unless [key] has been given another value since. */
    @Synchronized
    fun remove(key: K, value: V) {
        if (entries[key] === value) entries.remove(key)
    }
}
