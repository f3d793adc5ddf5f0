package dev.cloudlet.okhttp.detour

import okhttp3.CipherSuite
import okhttp3.Handshake
import okhttp3.Request
import okhttp3.TlsVersion

/** No cipher and no certificate. */
private val NO_HANDSHAKE: Handshake =
    Handshake.get(TlsVersion.TLS_1_2, CipherSuite.forJavaName("TLS_NULL_WITH_NULL_NULL"), emptyList(), emptyList())

/** The handshake of a reply that has come with [real] one, or none. OkHttp's cache needs one for each https URL. */
internal fun handshakeFor(request: Request, real: Handshake?): Handshake? =
    if (request.isHttps) real ?: NO_HANDSHAKE else null
