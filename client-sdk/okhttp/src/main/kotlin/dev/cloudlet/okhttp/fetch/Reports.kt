package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.Source
import dev.cloudlet.okhttp.detour.Internals
import okhttp3.Response

// A report travels as a tag of the network's request, which OkHttp keeps with the response and never stores.

private val FROM_CACHE: Report = Report(Source.CACHE, null, "the app's client needed no network")
private val UNSEEN: Report = Report(Source.DIRECT, null, "the library is not installed in this client")
private val UNSUPPORTED: Report = Report(Source.DIRECT, null, "the library cannot reach into this build of OkHttp")

internal fun Response.reported(report: Report): Response =
    newBuilder().request(request.newBuilder().tag(Report::class.java, report).build()).build()

internal fun Response.report(): Report {
    val sent = networkResponse?.request ?: return FROM_CACHE
    return sent.tag(Report::class.java) ?: if (Internals.found == null) UNSUPPORTED else UNSEEN
}
