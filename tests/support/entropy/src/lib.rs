//! Replaces `getrandom` in a test program. Hash maps, `tokio::select!` and `rand` all start from
//! it, and the first two cannot be seeded in any other way.
//!
//! It is a crate of its own because the others forbid `unsafe`.

use std::{cell::RefCell, fs::File, io::Read};

use rand::{Rng, SeedableRng, rngs::SmallRng};

thread_local! {
    static SEEDED: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

/// Decides all that this thread will draw. Call it first thing.
pub fn seed(seed: u64) {
    SEEDED.set(Some(SmallRng::seed_from_u64(seed)));
}

/// # Safety
///
/// As for the C library's: `buffer` must have room for `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    if len == 0 {
        return 0;
    }
    // SAFETY: the caller vouches for the room, and it is initialised before it is borrowed.
    let buffer = unsafe {
        buffer.write_bytes(0, len);
        std::slice::from_raw_parts_mut(buffer, len)
    };
    let seeded = SEEDED.with_borrow_mut(|rng| rng.as_mut().map(|rng| rng.fill_bytes(buffer)));
    let filled = seeded.or_else(|| File::open("/dev/urandom").ok()?.read_exact(buffer).ok());
    filled.map_or(-1, |()| len.cast_signed())
}
