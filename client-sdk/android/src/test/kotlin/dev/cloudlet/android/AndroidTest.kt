package dev.cloudlet.android

import android.app.Application
import android.content.Context
import android.content.ContextWrapper
import android.content.res.AssetManager
import android.content.res.Resources
import org.junit.After
import org.junit.Before
import org.junit.Rule
import org.junit.rules.TemporaryFolder
import org.junit.runner.RunWith
import org.robolectric.RobolectricTestRunner
import org.robolectric.RuntimeEnvironment
import org.robolectric.annotation.Config
import java.io.File

/** A phone with a fake network, on which a test can install an app. */
@RunWith(RobolectricTestRunner::class)
@Config(shadows = [FakeNsd::class, FakeConnectivity::class])
abstract class AndroidTest {
    @get:Rule
    val folder = TemporaryFolder()

    val application: Application get() = RuntimeEnvironment.getApplication()

    @Before
    fun connect() = FakeConnectivity.reset()

    @After
    fun endSearches() = FakeNsd.reset()

    /** Builds a real APK with aapt2. [security] is what its Network Security Configuration holds. */
    fun apk(security: String?, identity: String = """package="${application.packageName}""""): File {
        val project = folder.newFolder()
        val attribute = if (security == null) "" else """android:networkSecurityConfig="@xml/security""""
        File(project, "AndroidManifest.xml").writeText(
            """<manifest xmlns:android="http://schemas.android.com/apk/res/android" $identity>
                <uses-permission android:name="android.permission.INTERNET" />
                <application android:label="App" $attribute />
            </manifest>""",
        )
        val resources = File(project, "res").apply { mkdir() }
        if (security != null) {
            File(resources, "xml").apply { mkdir() }.resolve("security.xml")
                .writeText("<network-security-config>$security</network-security-config>")
            File(resources, "raw").apply { mkdir() }.resolve("ca.pem").writeText("")
        }
        aapt2(project, "compile", "--dir", "res", "-o", "res.zip")
        aapt2(project, "link", "-I", FRAMEWORK, "--manifest", "AndroidManifest.xml", "-o", "app.apk", "res.zip")
        return File(project, "app.apk")
    }

    /** An application whose assets are the system's and those of [apks], in that order. */
    @Suppress("DEPRECATION")
    fun app(vararg apks: File): Context {
        val assets = AssetManager().apply { apks.forEach { check(addAssetPath(it.path) != 0) } }
        val resources = Resources(assets, application.resources.displayMetrics, application.resources.configuration)
        return object : ContextWrapper(application) {
            override fun getApplicationContext() = this

            override fun getAssets() = assets

            override fun getResources() = resources
        }
    }
}
