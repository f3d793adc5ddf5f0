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
