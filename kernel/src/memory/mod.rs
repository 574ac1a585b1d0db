//! Memory: from the firmware's map to the heap, and the mappings built on top of it.

pub mod faults;
pub(crate) mod global;
mod map;
pub mod paging;
mod platform;
pub(crate) mod stack;
pub(crate) mod window;

use alloc::vec::Vec;

use bootloader_api::info::MemoryRegion;
pub use global::{Cache, KernelHeap, heap, try_box};
pub use map::{Claim, MapEntry, Usage, classify};
pub use platform::{KernelPlatform, longest_masked_section};
pub(crate) use platform::{SCHEDULER, SchedulerHooks};
pub use slabyard::PAGE_SIZE;
use slabyard::{Config, Order, PageMover, Region, SizeClasses};
use spin::Once;
pub use window::covers as window_covers;

pub use crate::arch::address_space::physical_address;
use crate::arch::{self, address_space, firmware};

static MAP: Once<Vec<MapEntry>> = Once::new();

/// All of physical memory in order, and what became of each part.
pub fn map() -> &'static [MapEntry] {
    MAP.get().expect("the memory map is read early in boot")
}

/// The class table that the boot options name.
pub fn size_classes() -> SizeClasses {
    let name = arch::options().classes;
    name.parse().unwrap_or_else(|error| refuse!("bad class table '{name}': {error}"))
}

/// The free blocks of each order, on all nodes together.
pub fn free_blocks() -> [usize; Order::COUNT] {
    let zeros = [0; Order::COUNT];
    heap().nodes().fold(zeros, |sum, node| core::array::from_fn(|i| sum[i] + node.free_blocks[i]))
}

/// What a device with 32-bit addresses can reach.
const DMA32_LIMIT: u64 = 1 << 32;

/// Gives all free memory to the heap, and makes it the global allocator.
///
/// # Safety
/// Call it once. `regions` is the bootloader's map, and `claims` is all that has been taken since.
pub(crate) unsafe fn init(
    regions: &[MemoryRegion],
    claims: [Claim; 2],
    mover: &'static dyn PageMover,
) {
    let map = MAP.call_once(|| classify(regions, &claims, &firmware::machine().node_memory));
    let regions = map.iter().filter_map(|entry| {
        let Usage::Heap { node } = entry.usage else {
            return None;
        };
        let start = address_space::address_of(entry.start).as_ptr();
        Some(Region::new(start, (entry.end - entry.start) as usize).on_node(node))
    });
    // SAFETY: the heap does not have this memory yet.
    unsafe { erase_old_code(map) };
    let config = Config::new().classes(size_classes()).debug(arch::options().debug_heap);
    let mut config = config.on_fault(faults::record).page_mover(mover);
    if map.iter().any(|entry| entry.end > DMA32_LIMIT && matches!(entry.usage, Usage::Heap { .. }))
    {
        config = config.low_memory_below(address_space::address_of(DMA32_LIMIT).addr().get());
    }
    // SAFETY: the regions are RAM that nothing else uses, and the window maps them for good.
    if let Err(error) = unsafe { heap().init_with(config, regions) } {
        refuse!("cannot set up the heap: {error}");
    }
    global::retire_early_heap();
    if let Err(error) = paging::init().and_then(|()| stack::init()) {
        refuse!("too little memory: {error}");
    }
}

/// Zeroes the heap's small regions, which is where the firmware and the loader have run.
///
/// QEMU checks each write to a page whose code it has translated, until that code is overwritten.
/// A slab or a stack there would be ten times slower than one elsewhere.
///
/// # Safety
/// Nothing uses the memory that `map` gives to the heap.
unsafe fn erase_old_code(map: &[MapEntry]) {
    const SMALL_REGION: u64 = 16 << 20;
    for entry in map {
        let bytes = entry.end - entry.start;
        if matches!(entry.usage, Usage::Heap { .. }) && bytes <= SMALL_REGION {
            // SAFETY: it is unused RAM, which the window maps.
            unsafe { address_space::address_of(entry.start).write_bytes(0, bytes as usize) };
        }
    }
}
