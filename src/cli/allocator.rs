//! Keeping the process near the size of what it holds.

/// glibc gives each thread an arena of its own, and what is freed in one is of no use to the others. Rows are
/// allocated by the store's thread and decoded by whichever evaluates, so that would keep both peaks resident.
///
/// Must be called before any thread is started.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "the settings have no safe interface")]
pub fn tune() {
    const CORES_TO_AN_ARENA: usize = 4;
    let arenas = std::thread::available_parallelism().map_or(1, usize::from).div_ceil(CORES_TO_AN_ARENA);
    // A request's buffers would otherwise be got from the kernel and given back each time.
    let settings = [(libc::M_ARENA_MAX, arenas), (libc::M_MMAP_THRESHOLD, 1 << 20), (libc::M_TRIM_THRESHOLD, 16 << 20)];
    for (setting, value) in settings {
        // SAFETY: it takes two numbers, and no other thread is in the allocator.
        unsafe { libc::mallopt(setting, value as libc::c_int) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune() {}
