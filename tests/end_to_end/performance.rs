//! Holds the kernel to the figures in docs/performance.md. They are counts, so the load on the host
//! does not move them.

use std::fs;

use crate::support::{Running, Session, slabyard};

const RECORD: &str = include_str!("../../docs/performance.md");
const ALLOWED_GROWTH: f64 = 1.05;

/// The number in the cell after the one that is just `name`, in backquotes.
fn recorded(name: &str) -> f64 {
    let start = format!("| `{name}` |");
    let row = RECORD.lines().find_map(|line| line.strip_prefix(&start));
    let cell = row.and_then(|row| row.split('|').next());
    let figure = cell.and_then(|cell| cell.trim().replace(',', "").parse().ok());
    figure.unwrap_or_else(|| panic!("docs/performance.md has no figure for `{name}`"))
}

#[track_caller]
fn assert_near_record(name: &str, measured: f64) {
    let record = recorded(name);
    assert!(
        measured <= record * ALLOWED_GROWTH,
        "`{name}` is {measured}, more than 5% over the recorded {record}"
    );
}

fn instructions(session: &mut Session, arguments: &str) -> f64 {
    let reply = session.ok(&format!("bench {arguments} only=slabyard"));
    let [_, "slabyard", figure, "instructions"] = reply.split_whitespace().collect::<Vec<_>>()[..]
    else {
        panic!("not one row of instructions: {reply}");
    };
    figure.parse().unwrap()
}

#[test]
fn no_count_has_grown_by_more_than_5_percent() {
    let mut session = Session::boot("--count-instructions --trace samples/net.txt.gz");
    let replay = session.ok("replay");
    for key in ["held_at_peak", "held_at_end"] {
        assert_near_record(key, replay.key(key) as f64);
    }
    let per_event = replay.lines().find_map(|line| line.strip_prefix("per_event: "));
    let per_event = per_event.and_then(|value| value.split(' ').next()?.parse().ok());
    assert_near_record("per_event", per_event.expect("replay prints per_event"));

    // `large-pair` is left out: its splits and merges depend on where the boot leaves a free run's edge.
    let fills = ["fill-256", "fill-4k", "stacks", "large-random"];
    let pairs = ["cache-pair", "kmalloc-pair", "page-pair"];
    for pattern in pairs.into_iter().chain(["batch", "random", "random live=100000"]).chain(fills) {
        assert_near_record(pattern, instructions(&mut session, pattern));
    }
}

/// The bound that docs/crate.md states.
#[test]
fn no_masked_section_takes_over_20_000_instructions_in_a_small_heap_or_a_large_one() {
    // With 6 GiB, half of memory is outside the largest region, and its pages take longer to look up.
    for memory in ["256M", "2560M", "6G"] {
        let mut session = Session::boot(&format!("--count-instructions --memory {memory}"));
        for pattern in ["masked-stress", "masked-full"] {
            let longest = instructions(&mut session, pattern);
            assert!((1000.0..=20_000.0).contains(&longest), "{pattern} in {memory}: {longest}");
        }
    }
}

/// QEMU can log each write that it had to check against code that it has translated.
#[test]
fn the_heap_is_not_slowed_by_code_that_ran_in_its_pages() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let tracing = format!("-trace memory_notdirty_write_access -D '{}'", log.display());
    let checked_writes = |command| {
        let mut program = slabyard("--cpus 1 -c");
        program.arg(command).qemu_options(folder.path(), &tracing).finish().expect_status(0);
        fs::read_to_string(&log).unwrap().lines().count()
    };
    let (boot, busy) = (checked_writes("ps"), checked_writes("bench batch only=slabyard"));
    assert!(busy < 2 * boot, "{boot} in a boot, and {busy} with a benchmark");
}
