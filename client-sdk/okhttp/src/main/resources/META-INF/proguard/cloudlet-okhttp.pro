# What the library finds by reflection. Without these rules it steps aside, and every call goes to the cloud.
-keep class okhttp3.internal.http.RealInterceptorChain { java.util.List interceptors; }
-keep class okhttp3.internal.connection.RealCall { okhttp3.OkHttpClient client; okhttp3.EventListener eventListener; }
-keep class okhttp3.internal.connection.ConnectInterceptor
-keep class okhttp3.internal.platform.Platform {
    public static okhttp3.internal.platform.Platform get();
    public boolean isCleartextTrafficPermitted(java.lang.String);
}
-keep,allowobfuscation class okhttp3.Cache { okhttp3.Response *(okhttp3.Request); }
-keepclassmembers interface okhttp3.Interceptor$Chain { *** withDns(...); }
