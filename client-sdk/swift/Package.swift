// swift-tools-version: 5.9
// client-sdk/ffi/build generates the sources, and docs/sdk.md says how to make the framework.

import PackageDescription

let package: Package = Package(
    name: "Cloudlet",
    platforms: [.iOS(.v15), .macOS(.v12)],
    products: [.library(name: "Cloudlet", targets: ["Cloudlet"])],
    targets: [
        .binaryTarget(name: "CloudletFFI", path: "CloudletFFI.xcframework"),
        .target(name: "Cloudlet", dependencies: ["CloudletFFI"]),
    ]
)
