package dev.cloudlet.android

import android.content.Context
import android.content.res.XmlResourceParser
import java.io.FileNotFoundException

private const val MAX_APKS = 512

/** `android.R.attr.networkSecurityConfig` */
private const val NETWORK_SECURITY_CONFIG = 0x01010527

/**
 * The resource that the manifest names as `networkSecurityConfig`, which no public field of `ApplicationInfo` has.
 *
 * An app's assets come from many APKs, each with a manifest: the system's, overlays, splits and the WebView. Android
 * would open the one that was added last, so this goes through them by number until it finds the app's base APK.
 */
internal fun securityConfigResource(context: Context): Int? {
    for (cookie in 1..MAX_APKS) {
        val manifest = try {
            context.assets.openXmlResourceParser(cookie, "AndroidManifest.xml")
        } catch (_: FileNotFoundException) {
            continue
        }
        manifest.read { if (isBaseOf(context.packageName, it)) return securityConfigResource(it) }
    }
    throw FileNotFoundException("the manifest of ${context.packageName}")
}

private fun isBaseOf(app: String, manifest: XmlResourceParser): Boolean =
    manifest.getAttributeValue(null, "package") == app && manifest.getAttributeValue(null, "split").isNullOrEmpty()

private fun securityConfigResource(manifest: XmlResourceParser): Int? {
    manifest.forEachChild {
        if (manifest.name != "application") return@forEachChild
        // By number, as Android does: a shrinker may have removed the attributes' names.
        val index = (0 until manifest.attributeCount)
            .firstOrNull { manifest.getAttributeNameResource(it) == NETWORK_SECURITY_CONFIG }
        return index?.let { manifest.getAttributeResourceValue(it, 0) }
    }
    return null
}
