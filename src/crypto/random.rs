//! The operating system's random numbers.

pub fn fill(bytes: &mut [u8]) {
    // There is no safe way to continue without randomness.
    getrandom::fill(bytes).expect("the operating system gives random numbers");
}

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill(&mut bytes);
    bytes
}

/// A new object id. Ids sort by age, which keeps pages stable and indexes compact.
pub fn id() -> String {
    uuid::Uuid::now_v7().to_string()
}
