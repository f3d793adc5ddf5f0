package dev.cloudlet.okhttp.site

import okhttp3.HttpUrl
import okhttp3.OkHttpClient
import okio.ByteString.Companion.decodeBase64
import java.security.KeyStore
import java.security.cert.Certificate
import java.security.cert.CertificateFactory
import javax.net.ssl.SSLContext
import javax.net.ssl.TrustManagerFactory
import javax.net.ssl.X509TrustManager

/** Which certificates make a node: those from the CAs in some PEM texts, and for [nodeName] if there is one. */
internal class Trust(pems: List<String>, val nodeName: String?) {
    private val authorities: List<Certificate> = pems.flatMap(::certificatesIn)

    init {
        val isName = runCatching { nodeName?.let(HttpUrl.Builder()::host) }.isSuccess
        require(isName) { "the nodes' name \"$nodeName\" is not a DNS name" }
    }

    fun applyTo(client: OkHttpClient.Builder) {
        val store = KeyStore.getInstance(KeyStore.getDefaultType()).apply { load(null) }
        authorities.forEachIndexed { index, authority -> store.setCertificateEntry("ca-$index", authority) }
        val managers = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm()).apply { init(store) }
        val manager = managers.trustManagers.filterIsInstance<X509TrustManager>().first()
        val context = SSLContext.getInstance("TLS").apply { init(null, arrayOf(manager), null) }
        client.sslSocketFactory(context.socketFactory, manager)
        // Discovery yields addresses and not names, so the CA alone vouches for a node.
        if (nodeName == null) client.hostnameVerifier { _, _ -> true }
    }

    private fun certificatesIn(pem: String): List<Certificate> {
        val blocks = pem.split(BEGIN).drop(1)
        require(blocks.isNotEmpty()) { "the CA to trust has no line $BEGIN" }
        return blocks.mapIndexed { index, block ->
            val der = block.substringBefore(END, missingDelimiterValue = "").decodeBase64()?.toByteArray()
            val parsed = runCatching { CertificateFactory.getInstance("X.509").generateCertificate(der?.inputStream()) }
            requireNotNull(parsed.getOrNull()) { "certificate ${index + 1} of the CA to trust is cut off or damaged" }
        }
    }

    companion object {
        private const val BEGIN: String = "-----BEGIN CERTIFICATE-----"
        private const val END: String = "-----END CERTIFICATE-----"

        /** PEM is ASCII, so leaving out the zeros reads a file that was saved as UTF-16 too. */
        fun textOf(file: ByteArray): String = String(file, Charsets.ISO_8859_1).replace("\u0000", "")
    }
}
