package dev.cloudlet.android

import android.content.Context
import android.os.Build
import dev.cloudlet.okhttp.Platform
import java.io.Closeable

/**
 * Lets the client follow network changes, find nodes nearby, and respect the app's Network Security Configuration.
 *
 * ```java
 * Cloudlets.builder().trust(caPem).platform(new AndroidPlatform(context)).build().install(http);
 * ```
 *
 * @param context any context. Only the application's is kept.
 * @param discover whether to look for nodes by multicast DNS. That needs Android 7, since older versions do not hand
 *   over the TXT record that has a node's proxy port.
 */
public class AndroidPlatform @JvmOverloads constructor(context: Context, private val discover: Boolean = true) :
    Platform {
    // There is no application yet during attachBaseContext, whose context lives as long as the process.
    private val application: Context = context.applicationContext ?: context
    private val discovery = Discovery(application)
    private val pins by lazy { readPins(application) }

    override fun watchNetwork(changed: Runnable): Closeable = NetworkWatch(application, changed).apply { start() }

    override fun search(found: Platform.Found) {
        if (discover && Build.VERSION.SDK_INT >= Build.VERSION_CODES.N) discovery.search(found)
    }

    override fun isPinned(host: String): Boolean = pins.covers(host)
}
