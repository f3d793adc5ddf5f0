package dev.cloudlet.android

import android.content.Context
import android.net.wifi.WifiManager
import android.os.Build
import java.io.Closeable

/**
 * Keeps Wi-Fi from filtering multicast packets until the result is closed. From Android 14 on, the system does that for
 * an app in the foreground. Without the permission for it the search still runs, since not every device filters.
 */
internal fun receiveMulticast(context: Context): Closeable? = attempt("take the multicast lock") {
    if (Build.VERSION.SDK_INT >= Build.VERSION_CODES.UPSIDE_DOWN_CAKE) return null
    val wifi = context.getSystemService(Context.WIFI_SERVICE) as WifiManager? ?: return null
    val lock = wifi.createMulticastLock("cloudlet")
    lock.acquire()
    Closeable { attempt("release the multicast lock") { lock.release() } }
}
