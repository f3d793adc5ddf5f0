package dev.cloudlet.android

/** Exempts a function from the check against API 21. It must test `SDK_INT` before it calls anything newer. */
@Retention(AnnotationRetention.BINARY)
@Target(AnnotationTarget.FUNCTION)
internal annotation class NewerApi
