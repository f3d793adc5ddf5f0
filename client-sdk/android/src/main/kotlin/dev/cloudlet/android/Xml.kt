package dev.cloudlet.android

import android.content.res.XmlResourceParser
import org.xmlpull.v1.XmlPullParser

/** Runs [block] at the root element, and closes the parser. */
internal inline fun <T> XmlResourceParser.read(block: (XmlResourceParser) -> T): T = try {
    check(nextChild(parentDepth = 0)) { "the document is empty" }
    block(this)
} finally {
    close()
}

/** Runs [action] at the start of each child of the current element. What it leaves unread of a child is skipped. */
internal inline fun XmlPullParser.forEachChild(action: () -> Unit) {
    val parentDepth = depth
    while (nextChild(parentDepth)) action()
}

/** Reads to the end of the current element, whatever the result. */
internal inline fun XmlPullParser.anyChild(test: () -> Boolean): Boolean {
    var isFound = false
    forEachChild { isFound = isFound || test() }
    return isFound
}

internal fun XmlPullParser.nextChild(parentDepth: Int): Boolean {
    while (true) {
        when (next()) {
            XmlPullParser.START_TAG -> if (depth == parentDepth + 1) return true
            XmlPullParser.END_TAG -> if (depth == parentDepth) return false
            XmlPullParser.END_DOCUMENT -> return false
        }
    }
}
