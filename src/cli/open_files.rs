//! The limit on open files. A database takes about ten, so the usual soft limit of 1,024 is too low for a large fleet.

/// Far more than the largest fleet needs.
const WANTED: libc::rlim_t = 65_536;

/// As far as the hard limit allows.
#[expect(unsafe_code, reason = "each call gets a pointer to a value that outlives it")]
pub(super) fn raise_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) } == 0 && limit.rlim_cur < WANTED {
        limit.rlim_cur = limit.rlim_max.min(WANTED);
        unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) };
    }
}
