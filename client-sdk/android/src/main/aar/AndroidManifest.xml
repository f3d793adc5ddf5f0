<?xml version="1.0" encoding="utf-8"?>
<manifest xmlns:android="http://schemas.android.com/apk/res/android" package="dev.cloudlet.android">
    <uses-sdk android:minSdkVersion="21" />

    <uses-permission android:name="android.permission.INTERNET" />
    <uses-permission android:name="android.permission.ACCESS_NETWORK_STATE" />
    <!-- For the search for nodes before Android 14. An app may remove it. -->
    <uses-permission android:name="android.permission.CHANGE_WIFI_MULTICAST_STATE" />
    <!-- App stores would otherwise take that permission to mean that the app needs Wi-Fi. -->
    <uses-feature android:name="android.hardware.wifi" android:required="false" />
</manifest>
