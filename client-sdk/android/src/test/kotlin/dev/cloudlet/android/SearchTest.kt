package dev.cloudlet.android

import android.content.Context
import android.content.ContextWrapper
import android.net.wifi.WifiManager
import android.os.Build
import dev.cloudlet.android.FakeNsd.Companion.advertise
import org.robolectric.Shadows.shadowOf
import org.robolectric.annotation.Config
import java.net.Inet6Address
import java.net.InetAddress
import java.util.concurrent.CopyOnWriteArrayList
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertTrue

@Config(sdk = [28, 34, 35])
class SearchTest : AndroidTest() {
    private val found = CopyOnWriteArrayList<String>()
    private val platform by lazy { AndroidPlatform(application) }
    private val locks get() = shadowOf(application.getSystemService(WifiManager::class.java)).activeLockCount

    private fun search(with: AndroidPlatform = platform) {
        with.search { found += it }
        pass()
    }

    private fun assertIdle() {
        assertEquals(emptyList(), FakeNsd.listeners)
        assertEquals(emptyList(), searchThreads())
        assertEquals(0, locks)
    }

    @Test
    fun `each node is reported once, with its proxy port`() {
        advertise("a", "192.0.2.1", proxy = "8080")
        advertise("a", "192.0.2.1", proxy = "8080")
        advertise("b", "2001:db8::1")
        search()
        assertEquals(listOf("192.0.2.1:8080", "[2001:db8:0:0:0:0:0:1]:7070"), found)
    }

    @Test
    fun `a service without a valid proxy port is skipped`() {
        for (port in listOf(null, "", "0", "65536", "-1", "http", "80/x")) advertise("port $port", "192.0.2.1", port)
        advertise("good", "192.0.2.2")
        search()
        assertEquals(listOf("192.0.2.2:7070"), found)
    }

    @Test
    fun `an address that leads to no other device is skipped`() {
        for (host in listOf("127.0.0.1", "::1", "0.0.0.0", "::", "224.0.0.251", "fe80::1")) advertise(host, host)
        advertise("scoped", Inet6Address.getByAddress(null, InetAddress.getByName("fe80::2").address, 3), "7070")
        search()
        assertEquals(listOf("[fe80:0:0:0:0:0:0:2%3]:7070"), found)
    }

    @Test
    @Config(sdk = [34, 35])
    fun `a node with several addresses is reported with each`() {
        advertise("a", "fe80::1").hostAddresses =
            listOf("fe80::1", "192.0.2.1", "192.0.2.2").map(InetAddress::getByName)
        search()
        assertEquals(listOf("192.0.2.1:7070", "192.0.2.2:7070"), found)
    }

    @Test
    fun `a search ends after two seconds and leaves nothing behind`() {
        search()
        pass(millis = 1999)
        assertEquals(1, FakeNsd.listeners.size)
        assertEquals(if (Build.VERSION.SDK_INT < 34) 1 else 0, locks)
        pass(millis = 1)
        assertIdle()
    }

    @Test
    fun `a flood of services is cut off`() {
        repeat(200) { advertise("node $it", "192.0.2.$it") }
        search()
        assertEquals(16, FakeNsd.asked.size)
    }

    @Test
    fun `a service that fails or stays silent does not hide the next`() {
        advertise(FakeNsd.FAILING, "192.0.2.1")
        advertise(FakeNsd.SILENT, "192.0.2.2")
        advertise("good", "192.0.2.3")
        search()
        pass(millis = 1000)
        assertEquals(listOf("192.0.2.3:7070"), found)
        if (Build.VERSION.SDK_INT >= 34) assertEquals(emptyList(), FakeNsd.resolving)
    }

    @Test
    fun `a lookup may outlast the listening, but none starts after it`() {
        search()
        pass(millis = 1500)
        FakeNsd.listeners.single().onServiceFound(advertise(FakeNsd.SILENT, "192.0.2.1"))
        FakeNsd.listeners.single().onServiceFound(advertise("late", "192.0.2.2"))
        pass(millis = 500)
        assertEquals(emptyList(), FakeNsd.listeners)
        pass(millis = 500)
        assertEquals(listOf(FakeNsd.SILENT), FakeNsd.asked)
        assertIdle()
    }

    @Test
    fun `a service that has gone is not looked up`() {
        advertise(FakeNsd.SILENT, "192.0.2.1")
        val gone = advertise("gone", "192.0.2.2")
        search()
        FakeNsd.listeners.single().onServiceLost(gone)
        pass(millis = 1000)
        assertEquals(listOf(FakeNsd.SILENT), FakeNsd.asked)
    }

    @Test
    fun `searches that are asked for during one become one more after it`() {
        repeat(5) { search() }
        assertEquals(1, FakeNsd.searches)
        repeat(2) { pass(millis = 2000) }
        assertEquals(2, FakeNsd.searches)
        assertIdle()
    }

    @Test
    fun `after any fault, a search ends and the next one works`() {
        advertise("a", "192.0.2.1")
        for (fault in FakeNsd.Fault.entries) {
            FakeNsd.fault = fault
            search()
            pass(millis = 2000)
            assertIdle()
        }
        assertEquals(emptyList(), found)
        FakeNsd.fault = null
        search()
        assertEquals(listOf("192.0.2.1:7070"), found)
    }

    @Test
    @Config(sdk = [28])
    fun `a search runs without the multicast lock`() {
        val app = object : ContextWrapper(application) {
            override fun getApplicationContext() = this

            override fun getSystemService(name: String): Any? =
                if (name == Context.WIFI_SERVICE) throw SecurityException() else super.getSystemService(name)
        }
        advertise("a", "192.0.2.1")
        search(AndroidPlatform(app))
        assertEquals(listOf("192.0.2.1:7070"), found)
    }

    @Test
    fun `an app can turn the search off`() {
        search(AndroidPlatform(application, discover = false))
        assertEquals(0, FakeNsd.searches)
    }

    @Test
    @Config(sdk = [21])
    fun `nothing is sent where Android would not hand over the TXT record`() {
        search()
        assertTrue(FakeNsd.searches == 0 && searchThreads().isEmpty())
    }
}
