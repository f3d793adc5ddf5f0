package dev.cloudlet.example

import dev.cloudlet.Cloudlet
import dev.cloudlet.CloudletInterceptor
import dev.cloudlet.DeviceCache
import okhttp3.OkHttpClient
import okhttp3.Request
import java.io.File

suspend fun example(node: String, url: String, cacheDir: File) {
    val cloudlet = Cloudlet(node, cache = DeviceCache(cacheDir))

    // By itself:
    val reply = cloudlet.get(url)
    println("${reply.status} from ${reply.source}: ${reply.text()}")

    // Or in the OkHttp client that Retrofit, Coil or Media3 is given:
    val http = OkHttpClient.Builder().addInterceptor(CloudletInterceptor(cloudlet)).build()
    http.newCall(Request.Builder().url(url).build()).execute().use { println(it.header("Cloudlet-Source")) }
}
