use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    xmlpump::main(xmlpump::Organism::builder())
}

/// Most messages are freed on another thread than the one that made them, which the system's
/// allocator does slowly.
#[global_allocator]
static ALLOCATOR: Trimming = Trimming;

/// mimalloc, but it gives its free memory back to the system whenever a large block is freed.
///
/// It would keep that for a second, and a large message's copies seldom fit in each other's places:
/// 9 MB of small elements then take 30 MiB more. Its own setting would slow small messages too.
struct Trimming;

const LARGE_BYTES: usize = 8 << 20;

// SAFETY: every call goes to `MiMalloc` unchanged, with its caller's guarantees.
#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
unsafe impl GlobalAlloc for Trimming {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { MiMalloc.dealloc(block, layout) };
        trim_after(layout);
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let moved = unsafe { MiMalloc.realloc(block, layout, size) };
        trim_after(layout);
        moved
    }
}

#[inline]
fn trim_after(freed: Layout) {
    // SAFETY: this is its declaration in mimalloc.h. Any thread may call it at any time.
    #[expect(unsafe_code, reason = "the crate `mimalloc` links it, but does not wrap it")]
    unsafe extern "C" {
        safe fn mi_collect(force: bool);
    }
    if freed.size() >= LARGE_BYTES {
        mi_collect(true);
    }
}
