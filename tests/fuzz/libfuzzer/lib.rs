//! Empty: only the `libfuzzer.a` that its dependency builds is used.
