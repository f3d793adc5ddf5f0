package dev.cloudlet.okhttp.support

import java.io.File
import java.security.KeyStore
import java.security.cert.CertificateFactory
import java.security.cert.X509Certificate
import javax.net.ssl.KeyManagerFactory
import javax.net.ssl.SSLContext
import javax.net.ssl.TrustManagerFactory
import javax.net.ssl.X509TrustManager

fun shell(folder: File, script: String) {
    val process = ProcessBuilder("sh", "-ec", script).directory(folder).redirectErrorStream(true).start()
    val output = process.inputStream.bufferedReader().readText()
    check(process.waitFor() == 0) { "$script\n$output" }
}

/** A CA, and one server's certificate from it, made as the manual says. */
class Authority(private val folder: File, names: String) {
    val caFile = File(folder, "ca.pem")
    val certificateFile = File(folder, "server.pem")
    val keyFile = File(folder, "server.key")

    init {
        folder.mkdirs()
        val new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        shell(
            folder,
            """
            $new -subj "/CN=CA of ${folder.name}" -keyout ca.key -out ca.pem
            $new -subj /CN=server -CA ca.pem -CAkey ca.key -keyout server.key -out server.pem \
                -addext basicConstraints=CA:FALSE -addext subjectAltName=$names
            openssl pkcs12 -export -in server.pem -inkey server.key -passout pass:test -out server.p12
            """,
        )
    }

    val pem = caFile.readText()
    val certificate = read(certificateFile)

    val trustManager = TrustManagerFactory.getInstance("PKIX").run {
        init(KeyStore.getInstance("PKCS12").apply { load(null) }.apply { setCertificateEntry("ca", read(caFile)) })
        trustManagers.single() as X509TrustManager
    }

    /** For the server, and for its clients. */
    fun context(): SSLContext {
        val keys = KeyManagerFactory.getInstance("PKIX")
        keys.init(KeyStore.getInstance(File(folder, "server.p12"), "test".toCharArray()), "test".toCharArray())
        return SSLContext.getInstance("TLS").apply { init(keys.keyManagers, arrayOf(trustManager), null) }
    }

    private fun read(file: File) =
        file.inputStream().use { CertificateFactory.getInstance("X.509").generateCertificate(it) as X509Certificate }
}
