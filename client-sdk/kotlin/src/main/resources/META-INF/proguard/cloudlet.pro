# JNA has no rules of its own. Its native half finds its classes, fields and methods by name.
-keep class com.sun.jna.* { *; }
-keep class com.sun.jna.ptr.* { *; }
# Android has no AWT, which JNA uses only for windows.
-dontwarn java.awt.**

# JNA lays a structure out by the names in its @FieldOrder, and tells a value from a pointer by a marker interface.
-keepattributes RuntimeVisibleAnnotations
-keep class dev.cloudlet.ffi.** extends com.sun.jna.Structure { <fields>; <init>(...); }

# The native library's functions are bound by their methods' names, and it calls back through one method of each type.
-keepclasseswithmembers,includedescriptorclasses class dev.cloudlet.ffi.** { native <methods>; }
-keep class dev.cloudlet.ffi.** implements com.sun.jna.Callback { *** callback(...); }

# The bindings look for this first, and do without it before Android 13.
-dontwarn java.lang.ref.Cleaner*

# What the interceptor finds by reflection. Without these rules it steps aside, and every call goes to the cloud.
-keep class okhttp3.internal.http.RealInterceptorChain { java.util.List interceptors; }
-keep class okhttp3.internal.connection.RealCall { okhttp3.OkHttpClient client; okhttp3.EventListener eventListener; }
-keep class okhttp3.internal.connection.ConnectInterceptor
-keep class okhttp3.internal.platform.Platform {
    public static okhttp3.internal.platform.Platform get();
    public boolean isCleartextTrafficPermitted(java.lang.String);
}
-keep,allowobfuscation class okhttp3.Cache { okhttp3.Response *(okhttp3.Request); }
-keepclassmembers interface okhttp3.Interceptor$Chain { *** withDns(...); }
