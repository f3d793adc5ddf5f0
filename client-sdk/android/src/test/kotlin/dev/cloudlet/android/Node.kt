package dev.cloudlet.android

import okhttp3.tls.HeldCertificate
import java.io.Closeable
import java.io.File

/** A real `cloudlet serve` process on loopback, with a certificate from the CA in [caPem]. */
class Node(origin: String, folder: File) : Closeable {
    private val ca = HeldCertificate.Builder().certificateAuthority(0).build()
    private val own = HeldCertificate.Builder().signedBy(ca).addSubjectAlternativeName("cloudlet.example").build()
    private val certificate = File(folder, "node.pem").apply { writeText(own.certificatePem()) }
    private val key = File(folder, "node.key").apply { writeText(own.privateKeyPkcs8Pem()) }

    private val process = ProcessBuilder(
        listOf(System.getProperty("cloudlet.binary"), "serve", "--json", "--exit-with-stdin", "--log-level=warn") +
            listOf("--origin=$origin", "--data-dir=$folder/data") +
            listOf("--tls-cert-file=$certificate", "--tls-key-file=$key") +
            listOf("listen", "grpc-listen", "admin-listen").map { "--$it=127.0.0.1:0" },
    ).redirectError(ProcessBuilder.Redirect.INHERIT).start()

    val caPem = ca.certificatePem()
    val address = Regex("\"http\":\"(.*?)\"").find(process.inputStream.bufferedReader().readLine())!!.groupValues[1]

    override fun close() {
        process.destroyForcibly().waitFor()
    }
}
