//! Searching a running broker's memory for secrets.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::Broker;

const PAGE: usize = 4096;

pub struct Memory(Vec<u8>);

impl Broker {
    /// Copies the process's writable memory, leaving out pages that are all zeros.
    pub fn memory(&self) -> Memory {
        let maps = fs::read_to_string(format!("/proc/{}/maps", self.pid())).unwrap();
        let memory = File::open(format!("/proc/{}/mem", self.pid())).unwrap();
        let read = |line: &str| {
            let (start, end) = line.split_once(' ')?.0.split_once('-')?;
            let start = u64::from_str_radix(start, 16).ok()?;
            let end = u64::from_str_radix(end, 16).ok()?;
            let mut bytes = vec![0; (end - start) as usize];
            memory.read_exact_at(&mut bytes, start).ok()?;
            Some(bytes)
        };
        let mut used = Vec::new();
        for mapping in maps.lines().filter(|line| line.contains(" rw")).filter_map(read) {
            // Most of the memory is untouched stack, which would slow the search.
            for page in mapping.chunks(PAGE).filter(|page| *page != [0; PAGE]) {
                used.extend_from_slice(page);
            }
        }
        Memory(used)
    }
}

impl Memory {
    pub fn holds(&self, secret: &[u8]) -> bool {
        memchr::memmem::find(&self.0, secret).is_some()
    }
}
