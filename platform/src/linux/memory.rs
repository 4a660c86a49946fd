//! Keeps glibc's allocator from holding on to memory that a passing job needed.

/// Call it once, before any thread starts.
#[allow(unsafe_code)]
pub fn keep_heap_small() {
    // Each arena keeps its own free pages, and left alone the threshold grows until a symbol table
    // is carved from the heap instead of being mapped and given back.
    #[cfg(target_env = "gnu")]
    for (parameter, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 128 << 10), (libc::M_TRIM_THRESHOLD, 512 << 10)]
    {
        // SAFETY: it takes two integers and only changes the allocator's settings.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Gives free pages back to the kernel.
#[allow(unsafe_code)]
pub(super) fn release() {
    // SAFETY: it touches only memory that the allocator holds as free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
