//! A trace gets from a file to the kernel's allocator unchanged.

use std::fs;

use crate::support::{Reply, Running, awkward_folder, slabyard};

#[test]
fn the_sample_replays_with_its_known_counts() {
    let mut program = slabyard("--trace samples/net.txt.gz --count-instructions");
    let run = program.commands(&["replay", "check"]).finish().expect_status(0);
    let reply = Reply(run.stdout);
    for (key, count) in [
        ("allocs", 37562),
        ("frees", 35139),
        ("unmatched_frees", 25),
        ("missed_frees", 509),
        ("peak_live_bytes", 565_041),
        ("live_bytes", 463_520),
        ("live_objects", 1914),
    ] {
        assert_eq!(reply.key(key), count, "{key}");
    }
    assert!(reply.key("held_at_peak") >= reply.key("peak_live_bytes"), "{reply}");
}

#[test]
fn a_cut_off_trace_is_a_warning_on_standard_error() {
    let folder = awkward_folder();
    let trace = folder.path().join("my trace, cut.txt");
    fs::write(&trace, "kmalloc: ptr=ffff1000 bytes_req=100\nkmalloc: ptr=ffff2000 bytes_req=2")
        .unwrap();
    let run = slabyard("--firmware uefi -c replay --trace").arg(trace).finish().expect_status(0);
    assert!(run.stderr.starts_with("warning: ") && run.stderr.contains("line 2"), "{run:?}");
    assert_eq!(Reply(run.stdout).key("live_bytes"), 100);
}

/// Boots with `text` as the trace, and runs the commands.
fn run_with_trace(text: &str, options: &str, commands: &[&str]) -> (Reply, String) {
    let trace = tempfile::NamedTempFile::new().unwrap();
    fs::write(&trace, text).unwrap();
    let mut program = slabyard(&format!("--cpus 1 {options} --trace"));
    let run = program.arg(trace.path()).commands(commands).finish().expect_status(0);
    (Reply(run.stdout), run.stderr)
}

/// The whole numbers in a row of `replay compare`: the bytes held, and then any waste by cause.
fn bytes_in_row(reply: &Reply, name: &str) -> Vec<u64> {
    let row = reply.lines().find(|line| line.split(' ').next() == Some(name));
    let cells = row.unwrap_or_else(|| panic!("no row for {name} in:\n{reply}")).split_whitespace();
    cells.skip(2).map(|cell| cell.parse().unwrap()).collect()
}

#[test]
fn compare_shows_what_each_table_and_rival_holds_at_the_peak() {
    // 2,000 blocks of 130 B are the peak. Then half are freed, and the rest stay to the end.
    let allocs = (0..2000).map(|id| format!("a {id} 130\n"));
    let trace: String = allocs.chain((0..1000).map(|id| format!("f {id}\n"))).collect();
    let (reply, notes) = run_with_trace(&trace, "--classes 136:2", &["replay compare", "check"]);
    assert_eq!(notes, "");
    let asked = reply.key("peak_live_bytes");
    assert_eq!(asked, 2000 * 130);
    for (table, class) in [("fine", 160), ("pow2", 256), ("100:1.2", 144), ("136:2", 136)] {
        let [held, rounding, cached, unused, other] = bytes_in_row(&reply, table)[..] else {
            panic!("{reply}");
        };
        assert_eq!(rounding, 2000 * (class - 130), "{table}");
        assert_eq!(held, asked + rounding + cached + unused + other, "{table}");
        assert!(other < held / 8, "most waste has a named cause: {reply}");
    }
    // First fit rounds to 8 bytes and has no headers. talc has a tag for each block, and its bins.
    let first_fit = (2000 * 136u64).next_multiple_of(4096);
    assert_eq!(bytes_in_row(&reply, "linked_list_allocator"), [first_fit]);
    assert!((first_fit..2 * first_fit).contains(&bytes_in_row(&reply, "talc")[0]), "{reply}");
}

#[test]
fn an_aligned_request_and_an_empty_one_are_served_by_every_allocator() {
    let aligned = (1..=100).map(|id| format!("--7-- memalign(al 4096, size 10) = {id:#x}000\n"));
    let mut trace = String::from("--7-- malloc(0) = 0x10\n--7-- memalign(al 64, size 0) = 0x40\n");
    trace.extend(aligned);
    trace += "--7-- free(0x10)\n--7-- free(0x40)\n--7-- free(0x1000)\n";
    let (reply, _) = run_with_trace(&trace, "", &["replay", "replay compare", "check"]);
    assert_eq!([reply.key("allocs"), reply.key("frees"), reply.key("live_bytes")], [102, 3, 990]);
    for name in ["fine", "pow2", "100:1.2", "talc", "linked_list_allocator"] {
        assert!(bytes_in_row(&reply, name)[0] >= 100 * 4096, "{name}: {reply}");
    }
}

#[test]
fn a_row_that_runs_out_of_memory_is_a_note_and_the_others_go_on() {
    // 28 MiB are asked for, and powers of two make 55 MiB of them.
    let trace: String = (0..7000).map(|id| format!("a {id} 4200\n")).collect();
    let (reply, notes) = run_with_trace(&trace, "--memory 72M", &["replay compare", "check"]);
    assert!(notes.contains("only an upper bound"), "{notes}");
    assert!(notes.contains("pow2 ran out of memory"), "{notes}");
    assert!(!reply.contains("pow2") && bytes_in_row(&reply, "talc")[0] >= 7000 * 4200, "{reply}");
}

#[test]
fn first_fit_is_stopped_when_it_would_take_too_long() {
    // Each pair of the last part walks 20,000 holes twice: 20 billion steps, against a budget of 4 s.
    let blocks = (0..40_000).map(|id| format!("a {id} 16\n"));
    let holes = (0..20_000).rev().map(|id| format!("f {}\n", 2 * id));
    let trace = blocks.chain(holes).collect::<String>() + &"a 0 64\nf 0\n".repeat(500_000);
    let (reply, notes) = run_with_trace(&trace, "", &["replay compare"]);
    assert!(notes.contains("linked_list_allocator was stopped after"), "{notes}");
    assert!(reply.contains("talc") && !reply.contains("linked_list_allocator"), "{reply}");
}
