package dev.cloudlet.android

import android.util.Log

/**
 * The result of [action], or null after a line in the log if it throws.
 *
 * Android's services throw for a missing permission, too many callbacks or a dead system process. None of that may
 * crash the app, which can still reach the cloud.
 */
internal inline fun <T : Any> attempt(what: String, action: () -> T?): T? = try {
    action()
} catch (failure: Exception) {
    Log.w("Cloudlet", "Cannot $what", failure)
    null
}
