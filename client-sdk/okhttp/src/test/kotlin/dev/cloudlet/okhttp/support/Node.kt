package dev.cloudlet.okhttp.support

import java.io.File

/** A real `cloudlet serve` process. */
class Node(private val folder: File, flags: List<String>) : AutoCloseable {
    private val process = ProcessBuilder(
        listOf(System.getProperty("cloudlet.binary"), "serve", "--json", "--exit-with-stdin", "--log-level=error") +
            listOf("--data-dir=$folder", "--name=${folder.name}") +
            listOf("listen", "grpc-listen", "admin-listen", "peer-listen").map { "--$it=127.0.0.1:0" } + flags,
    ).redirectError(ProcessBuilder.Redirect.INHERIT).start()

    private val addresses = checkNotNull(process.inputStream.bufferedReader().readLine()) { "the node did not start" }

    val address = address("http")
    val port = address.substringAfter(':').toInt()

    fun address(kind: String) = Regex("\"$kind\":\"(.*?)\"").find(addresses)!!.groupValues[1]

    /** Returns once all its threads have stopped. */
    fun freeze() = shell(
        folder,
        "kill -STOP ${process.pid()}; until ps -o stat= -p ${process.pid()} | grep -q T; do :; done",
    )

    fun thaw() = shell(folder, "kill -CONT ${process.pid()}")

    override fun close() {
        process.destroyForcibly().waitFor()
    }
}
