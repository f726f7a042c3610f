//! Has glibc give memory back to the system. Left alone, it keeps several times the largest block that it has seen.

use std::time::Duration;

/// A block of this size gets pages of its own, which go back when it is freed.
const OWN_PAGES_BYTES: libc::c_int = 2 << 20;
/// How much a heap may keep free at its top between two trimmings.
const SPARE_BYTES: libc::c_int = 8 << 20;
const TRIM_INTERVAL: Duration = Duration::from_secs(2);

#[expect(unsafe_code, reason = "these functions take no pointers, and lock what they touch")]
pub(super) async fn keep_trim() {
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, OWN_PAGES_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, SPARE_BYTES);
    }
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        unsafe { libc::malloc_trim(0) };
    }
}
