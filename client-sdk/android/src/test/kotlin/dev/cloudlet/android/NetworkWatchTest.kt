package dev.cloudlet.android

import android.content.ContextWrapper
import dev.cloudlet.android.FakeConnectivity.Companion.cellular
import dev.cloudlet.android.FakeConnectivity.Companion.wifi
import kotlin.test.Test
import kotlin.test.assertEquals

class NetworkWatchTest : AndroidTest() {
    private var changes = 0

    private fun watch() = AndroidPlatform(application).watchNetwork { changes++ }

    @Test
    fun `the networks that are there at the start are no change`() {
        FakeConnectivity.join(wifi)
        watch()
        assertEquals(0, changes)
    }

    @Test
    fun `joining and leaving a network without internet are changes`() {
        watch()
        FakeConnectivity.join(wifi)
        assertEquals(1, changes)
        FakeConnectivity.leave(wifi)
        assertEquals(2, changes)
    }

    @Test
    fun `a VPN is a change`() {
        watch()
        FakeConnectivity.join(wifi, isVpn = true)
        assertEquals(1, changes)
    }

    @Test
    fun `moving to a network that was joined earlier is a change`() {
        FakeConnectivity.join(wifi)
        watch()
        FakeConnectivity.prefer(wifi)
        assertEquals(1, changes)
    }

    @Test
    fun `the first network of a phone that started offline is a change`() {
        FakeConnectivity.leave(cellular)
        watch()
        FakeConnectivity.join(wifi)
        assertEquals(1, changes)
    }

    @Test
    fun `closing gives the callbacks back`() {
        val watch = watch()
        repeat(2) { watch.close() }
        assertEquals(0, FakeConnectivity.callbacks)
    }

    @Test
    fun `nothing is reported after closing, even if Android keeps the callbacks`() {
        val watch = watch()
        FakeConnectivity.refusal = SecurityException()
        watch.close()
        FakeConnectivity.join(wifi)
        assertEquals(0, changes)
    }

    @Test
    fun `a missing permission or too many callbacks do not crash the app`() {
        for (refusal in listOf(SecurityException(), RuntimeException("too many requests"))) {
            FakeConnectivity.refusal = refusal
            watch().close()
            assertEquals(0, FakeConnectivity.callbacks)
        }
    }

    @Test
    fun `an activity's context is not used`() {
        val activity = object : ContextWrapper(application) {
            override fun getSystemService(name: String) = error("the activity has been destroyed")
        }
        AndroidPlatform(activity).watchNetwork { changes++ }
        FakeConnectivity.join(wifi)
        assertEquals(1, changes)
    }
}
