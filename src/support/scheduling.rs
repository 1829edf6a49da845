//! How the kernel schedules the threads of a pool.

/// Switches this thread to `SCHED_BATCH`, so that it does not preempt the thread that wakes it. It then finds
/// several jobs queued each time it runs, which saves context switches. Its share of the CPU is unchanged,
/// and a scheduling policy that an operator has set is left alone.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub fn wake_without_preempting() {
    // SAFETY: both calls concern only this thread, and zeroes are the parameters of this policy.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn wake_without_preempting() {}
