//! Generates the Kotlin and Swift bindings, with the version of UniFFI that the library has.

fn main() {
    uniffi::uniffi_bindgen_main();
}
