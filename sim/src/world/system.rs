//! The clocks and the randomness of the simulation's thread.
//!
//! Hash tables, `tokio` and `rand` all draw on the C library, and so does `std::time`. Defining its
//! two functions here replaces them for every crate, so no later change can bring in real time or
//! chance by mistake. Other threads get the kernel's answers.

#![expect(unsafe_code, reason = "these are functions of the C library")]

use std::cell::{Cell, RefCell};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

thread_local! {
    /// The monotonic clock, and the time of day.
    static CLOCKS: Cell<Option<[Duration; 2]>> = const { Cell::new(None) };
    static RNG: RefCell<Option<Xoshiro256PlusPlus>> = const { RefCell::new(None) };
}

/// Seeds the thread. This must come before its first hash table or random number.
pub(super) fn seed(seed: u64) {
    RNG.set(Some(Xoshiro256PlusPlus::seed_from_u64(seed)));
}

pub(super) fn set_clocks(monotonic: Duration, time_of_day: Duration) {
    CLOCKS.set(Some([monotonic, time_of_day]));
}

/// # Safety
///
/// `time` must be valid for a write.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    let Some(clocks) = CLOCKS.get() else {
        // SAFETY: the system call has this function's contract.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as i32;
    };
    let now = clocks[usize::from(clock == libc::CLOCK_REALTIME)];
    let now = libc::timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() };
    // SAFETY: by the caller's promise.
    unsafe { time.write(now) };
    0
}

/// # Safety
///
/// `bytes` must be valid for a write of `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(bytes: *mut u8, len: usize, flags: u32) -> isize {
    RNG.with_borrow_mut(|rng| {
        let Some(rng) = rng else {
            // SAFETY: the system call has this function's contract.
            return unsafe { libc::syscall(libc::SYS_getrandom, bytes, len, flags) } as isize;
        };
        for at in 0..len {
            // SAFETY: by the caller's promise.
            unsafe { bytes.add(at).write(rng.next_u32() as u8) };
        }
        len as isize
    })
}
