package dev.cloudlet.android

import org.junit.Rule
import org.junit.rules.TemporaryFolder
import java.io.File
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals

class ManifestTest {
    @get:Rule
    val folder = TemporaryFolder()

    @Test
    fun `the AAR asks for Android 5 and three permissions, and not for Wi-Fi`() {
        val manifest = File("src/main/aar/AndroidManifest.xml").absolutePath
        aapt2(folder.root, "link", "-I", FRAMEWORK, "--manifest", manifest, "-o", "library.apk")
        val facts = aapt2(folder.root, "dump", "badging", "library.apk")
        val permissions = Regex("uses-permission: name='android.permission.(\\w+)'").findAll(facts)
        assertEquals(
            listOf("INTERNET", "ACCESS_NETWORK_STATE", "CHANGE_WIFI_MULTICAST_STATE"),
            permissions.map { it.groupValues[1] }.toList(),
        )
        assertContains(facts, "sdkVersion:'21'")
        assertContains(facts, "uses-feature-not-required: name='android.hardware.wifi'")
    }
}
