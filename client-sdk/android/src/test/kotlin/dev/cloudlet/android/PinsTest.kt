package dev.cloudlet.android

import android.content.Context
import android.content.ContextWrapper
import android.security.net.config.ApplicationConfig
import android.security.net.config.XmlConfigSource
import org.robolectric.annotation.Config
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFalse
import kotlin.test.assertTrue

const val PIN_SET = """<pin-set><pin digest="SHA-256">AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=</pin></pin-set>"""
private const val BANK = "<domain-config><domain>bank.example</domain>$PIN_SET</domain-config>"

/** What Android makes of the Network Security Configuration of [app], through classes that apps cannot use. */
fun androidsOwnConfig(app: Context): ApplicationConfig {
    val resource = app.resources.getIdentifier("security", "xml", app.packageName)
    return ApplicationConfig(XmlConfigSource(app, resource, app.applicationInfo))
}

@Config(sdk = [28, 34, 35])
class PinsTest : AndroidTest() {
    private fun pinned(app: Context, vararg hosts: String) = hosts.filter(AndroidPlatform(app)::isPinned)

    @Test
    fun `hosts are pinned exactly where Android's own parser has pins`() {
        val app = app(
            apk(
                """
                <domain-config>
                    <domain includeSubdomains="true"> Shop.Example </domain>
                    <domain-config>
                        <domain includeSubdomains="true">cdn.shop.example</domain>
                        <pin-set />
                        <domain-config><domain>pay.cdn.shop.example</domain>$PIN_SET</domain-config>
                    </domain-config>
                    <domain-config><domain>inherits.example</domain></domain-config>
                    $PIN_SET
                    <domain>after.example</domain>
                </domain-config>
                <domain-config><domain>open.shop.example</domain></domain-config>
                <unknown>$BANK</unknown>
                <base-config cleartextTrafficPermitted="false" />
                """,
            ),
        )
        val yes = listOf("shop", "a.b.shop", "SHOP", "pay.cdn.shop", "inherits", "after", "a.open.shop")
            .map { "$it.example" } + "shop.example."
        val no = listOf("workshop", "cdn.shop", "a.cdn.shop", "a.pay.cdn.shop", "a.inherits", "open.shop", "bank")
            .map { "$it.example" }
        assertEquals(yes, pinned(app, *(yes + no).toTypedArray()))

        val android = androidsOwnConfig(app)
        assertEquals(yes, (yes + no).filter { android.getConfigForHostname(it).pins.pins.isNotEmpty() })
    }

    @Test
    fun `a host that is limited to the app's own CAs is pinned`() {
        val own = """<certificates src="@raw/ca" />"""
        val config = """
            <domain-config><domain>inherits.example</domain></domain-config>
            <domain-config>
                <domain>open.example</domain>
                <trust-anchors><certificates src="system" />$own</trust-anchors>
            </domain-config>
            <domain-config><domain>own.example</domain><trust-anchors>$own</trust-anchors></domain-config>
            <debug-overrides><trust-anchors>$own</trust-anchors></debug-overrides>
        """
        val hosts = arrayOf("inherits.example", "open.example", "own.example", "other.example")
        assertEquals(listOf("own.example"), pinned(app(apk(config)), *hosts))
        val everywhere = "$config<base-config><trust-anchors>$own</trust-anchors></base-config>"
        assertEquals(hosts.toList() - "open.example", pinned(app(apk(everywhere)), *hosts))
    }

    @Test
    fun `an app without a configuration pins nothing`() {
        assertEquals(emptyList(), pinned(app(apk(security = null)), "bank.example"))
    }

    @Test
    fun `the base APK is found among splits and other packages`() {
        val split = apk(security = null, """package="${application.packageName}" split="config.de"""")
        val webView = apk(security = null, """package="com.android.webview"""")
        val app = app(apk(BANK), split, webView)
        assertEquals(listOf("bank.example"), pinned(app, "bank.example", "other.example"))
    }

    @Test
    fun `every host is pinned if the manifest or the configuration cannot be read`() {
        assertTrue(AndroidPlatform(app()).isPinned("other.example"))
        assertTrue(AndroidPlatform(app(apk("<domain-config><domain /></domain-config>"))).isPinned("other.example"))
    }

    @Test
    fun `the configuration is read once, when it is first needed`() {
        var reads = 0
        val counting = object : ContextWrapper(app(apk(BANK))) {
            override fun getApplicationContext() = this

            override fun getResources() = super.getResources().also { reads++ }
        }
        val platform = AndroidPlatform(counting)
        assertEquals(0, reads)
        repeat(3) { assertTrue(platform.isPinned("bank.example")) }
        assertEquals(1, reads)
    }

    @Test
    @Config(sdk = [21])
    fun `nothing is pinned where Android ignores the configuration`() {
        assertFalse(AndroidPlatform(app(apk(BANK))).isPinned("bank.example"))
    }
}
