package dev.cloudlet.android

import android.content.Context
import android.content.res.XmlResourceParser
import android.os.Build
import org.xmlpull.v1.XmlPullParser
import java.util.Locale

/** The pins in the app's Network Security Configuration. If that cannot be read, every host counts as pinned. */
internal fun readPins(context: Context): Pins {
    if (Build.VERSION.SDK_INT < Build.VERSION_CODES.N) return Pins.NONE
    return attempt("read the Network Security Configuration, so every https host counts as pinned") {
        val resource = securityConfigResource(context) ?: return Pins.NONE
        context.resources.getXml(resource).read(::parsePins)
    } ?: Pins.ALL
}

private fun parsePins(xml: XmlResourceParser): Pins {
    check(xml.name == "network-security-config") { "the root element is ${xml.name}" }
    var base = Section()
    val sections = ArrayList<Section>()
    xml.forEachChild {
        when (xml.name) {
            "base-config" -> base = parseSection(xml)
            "domain-config" -> sections += parseSection(xml)
        }
    }
    val limitsCas = base.limitsCas ?: false
    return Pins(sections.flatMap { it.domains(parentHasPins = false, limitsCas) }, byDefault = limitsCas)
}

/** A `base-config` or `domain-config`. What it does not say is null, and is inherited. */
private class Section {
    /** Pins past their `expiration` count too: the app has asked for them, and the device's clock may be wrong. */
    var hasPins: Boolean? = null

    /** Trust anchors without the system's pin a host to the app's own CAs, which a node would not check. */
    var limitsCas: Boolean? = null
    val includesSubdomains = HashMap<String, Boolean>()
    val nested = ArrayList<Section>()

    fun domains(parentHasPins: Boolean, parentLimitsCas: Boolean): List<Pins.Domain> {
        val hasPins = hasPins ?: parentHasPins
        val limitsCas = limitsCas ?: parentLimitsCas
        val own = includesSubdomains.map { Pins.Domain(it.key, it.value, hasPins || limitsCas) }
        return own + nested.flatMap { it.domains(hasPins, limitsCas) }
    }
}

private fun parseSection(xml: XmlResourceParser): Section {
    val section = Section()
    xml.forEachChild {
        when (xml.name) {
            "domain" -> {
                val includesSubdomains = xml.getAttributeBooleanValue(null, "includeSubdomains", false)
                check(xml.next() == XmlPullParser.TEXT) { "a domain has no name" }
                section.includesSubdomains[xml.text.trim().lowercase(Locale.US)] = includesSubdomains
            }

            "pin-set" -> section.hasPins = xml.anyChild { xml.name == "pin" }

            "trust-anchors" -> section.limitsCas = !xml.anyChild { xml.getAttributeValue(null, "src") == "system" }

            "domain-config" -> section.nested += parseSection(xml)
        }
    }
    return section
}
