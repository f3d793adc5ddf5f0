package dev.cloudlet.android

import java.io.File

/** Android's own resources, which an app is linked against. */
val FRAMEWORK: String = System.getProperty("android.framework")!!

/** Runs Android's packaging tool in [folder], and returns what it prints. */
fun aapt2(folder: File, vararg arguments: String): String {
    val process = ProcessBuilder("aapt2", *arguments).directory(folder).redirectErrorStream(true).start()
    val output = process.inputStream.reader().readText()
    check(process.waitFor() == 0) { output }
    return output
}
