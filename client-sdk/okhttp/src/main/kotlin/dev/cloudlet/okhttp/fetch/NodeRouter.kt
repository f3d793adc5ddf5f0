package dev.cloudlet.okhttp.fetch

import dev.cloudlet.okhttp.Report
import dev.cloudlet.okhttp.Source
import dev.cloudlet.okhttp.detour.Hop
import dev.cloudlet.okhttp.detour.Router
import dev.cloudlet.okhttp.detour.isAboutItsConnection
import dev.cloudlet.okhttp.site.Recent
import dev.cloudlet.okhttp.site.Settings
import dev.cloudlet.okhttp.site.Site
import dev.cloudlet.okhttp.site.Sites
import dev.cloudlet.okhttp.site.now
import okhttp3.Response

/** Sends each request either to the site, with the cloud to fall back on, or OkHttp's own way. */
internal class NodeRouter(private val settings: Settings, private val sites: Sites) : Router {
    /** The URLs of which the app may know a newer version than the site. Each change is an object of its own. */
    private val changed: Recent<String, Any> = Recent(256)

    override fun route(hop: Hop): Response {
        val obstacle = obstacle(hop)
        if (obstacle != null) return proceed(hop, obstacle)
        val site = sites.current
        site.use(hop.client.dns)
        awaitFirstContact(site, hop)
        if (!site.mightServe(hop.request)) return proceed(hop, site.whyNot(hop.request))

        var answer = race(hop)
        val isCopy = answer.report.source != Source.ORIGIN && answer.report.source != Source.DIRECT
        if (isCopy && hop.mayHaveNewerThan(answer.response)) {
            answer.response.close()
            noteChange(hop)
            answer = race(hop)
        }
        if (answer.response.isAboutItsConnection) {
            answer.response.close()
            return proceed(hop, "the reply was about its connection")
        }
        answer.attempt.exchange?.let(hop.call::opened)
        return answer.response.reported(answer.report)
    }

    private fun obstacle(hop: Hop): String? {
        val url = hop.request.url
        return hop.obstacle() ?: when {
            sites.isClosed -> "the library has been closed"
            settings.excluded.any { it.matches(url) } -> "the app has excluded this URL"
            settings.trust == null && !hop.allowsCleartext -> "the app bans cleartext, and no CA is trusted"
            settings.allowsPinned -> null
            hop.isPinned || (url.isHttps && settings.platform?.isPinned(url.host) == true) -> "the host is pinned"
            else -> null
        }
    }

    private fun proceed(hop: Hop, reason: String): Response {
        try {
            return hop.proceed().reported(Report(Source.DIRECT, null, reason))
        } finally {
            // Even a request that fails may have had its effect.
            if (hop.isChange || hop.isReload) noteChange(hop)
        }
    }

    /** A request is sent to no node before that has said what it serves. */
    private fun awaitFirstContact(site: Site, hop: Hop) {
        val giveUpAt = now() + minOf(hop.call.millisLeft / 2, settings.goneMillis)
        while (site.isWorthWaitingFor() && now() < giveUpAt && hop.call.interruption() == null) pause(2)
    }

    private fun race(hop: Hop): Answer {
        val change = changed[hop.key]
        val answer = Race(Fetch(sites, hop, hop.request, validates = change != null)).run()
        val source = answer.report.source
        val isSettled = source == Source.ORIGIN && answer.response.code.let { it < 400 || it == 404 || it == 410 }
        if (change != null && isSettled) changed.remove(hop.key, change)
        if (source == Source.DIRECT && hop.isReload) noteChange(hop)
        return answer
    }

    /** Has the next request for the URL validate the site's copy. */
    private fun noteChange(hop: Hop): Unit = changed.put(hop.key, Any())

    private val Hop.key: String get() = request.url.toString().substringBefore('#')
}
