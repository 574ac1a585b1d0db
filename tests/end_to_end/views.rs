//! `slabtop`, `slabmap` and the picture on the screen.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use crate::support::{Reply, Running, Session, Terminal, assert_plain, slabyard};

/// Runs a command whose output must be plain and fit 80 columns.
#[track_caller]
fn view(kernel: &mut Session, command: &str) -> Reply {
    let reply = kernel.ok(command);
    assert_plain(&reply);
    assert!(reply.lines().all(|line| line.len() <= 80), "{reply}");
    reply
}

/// The rows of `slabtop`, in words.
fn rows(table: &Reply) -> Vec<Vec<&str>> {
    let rows = table.lines().skip_while(|line| !line.starts_with("NAME")).skip(1);
    let rows = rows.take_while(|line| !line.starts_with('#'));
    rows.map(|line| line.split_whitespace().collect()).collect()
}

/// The slots in a `slabmap` of a cache whose slabs are too wide to stand side by side.
fn marks(map: &Reply) -> String {
    let slabs = map.lines().filter(|line| line.starts_with(' '));
    slabs.map(|line| &line[26..]).collect()
}

#[test]
fn slabtop_and_slabmap_agree_with_the_caches() {
    let kernel = &mut Session::boot("--cpus 2 --nodes 2");
    let long = "n".repeat(63);
    for (name, size, count) in [("tiny", 8, 700), ("wide", 4096, 3000), (&long, 1000, 1)] {
        kernel.ok(&format!("cache create {name} {size} align=8"));
        assert!(view(kernel, &format!("slabmap {name}")).contains("0 slabs"));
        kernel.ok(&format!("on 0 alloc {name} {count}"));
        view(kernel, &format!("slabmap {name}"));
    }

    let table = view(kernel, "slabtop");
    assert_eq!(rows(&table)[0][..3], ["wide", "4096", "3000"], "{table}");
    let table = view(kernel, "slabtop sort=LIVE rows=2");
    let names: Vec<_> = rows(&table).iter().map(|row| row[0]).collect();
    assert_eq!(names, ["wide", "tiny"], "{table}");
    let table = view(kernel, "slabtop sort=n");
    assert!(rows(&table).is_sorted_by_key(|row| row[0]), "{table}");
    kernel.fails("slabtop sort=colour", "the columns are NAME, SIZE");
    kernel.fails("slabtop rows=0", "rows must be from 1");
    kernel.fails("slabmap tinny", "did you mean 'tiny'");

    assert!(view(kernel, "slabmap wide").lines().count() < 24);
    let map = view(kernel, "slabmap wide all");
    assert_eq!(map.matches('#').count(), 3000 + "#".len(), "with the legend");

    // The reaper may take cached objects back at any time, so only the live ones are exact.
    kernel.ok("on 0 free tiny 3");
    kernel.ok("on 1 free tiny 2");
    let map = view(kernel, "slabmap tiny all");
    let marks = marks(&map);
    assert_eq!(marks.len() as u64, kernel.ok("slabinfo").slab_row("tiny").objects);
    assert_eq!(marks.matches('#').count(), 695, "{map}");
    let cached = marks.matches(['0', 'S', 'A']).count();
    let counts = format!("695 live, {cached} cached, {} free", marks.matches('.').count());
    assert!(map.contains(&counts), "{map}");
    kernel.check();
}

#[test]
fn slabtop_redraws_sorts_by_key_and_quits() {
    let mut terminal = Terminal::run(slabyard("--cpus 1"));
    terminal.wait_for_prompt();
    terminal.press("cache create aaa 8\ralloc aaa\rslabtop\r");
    for _frame in 0..2 {
        terminal.wait_for("\x1b[7mMEMORY");
    }
    terminal.press("n");
    terminal.wait_for("\x1b[7mNAME");
    terminal.wait_for("\n");
    assert!(terminal.wait_for("\n").starts_with("aaa "));
    terminal.press("qexit\r");
    assert_eq!(terminal.finish().code(), Some(0));
}

/// How many pixels of each colour a screenshot has.
fn screenshot(options: &str, commands: &[&str]) -> HashMap<u32, usize> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut program = slabyard(options);
    program.commands(commands).arg("--screenshot").arg(file.path());
    program.finish().expect_status(0);
    colours_of(file.path())
}

pub fn colours_of(picture: &Path) -> HashMap<u32, usize> {
    let decoder = png::Decoder::new(BufReader::new(File::open(picture).unwrap()));
    let mut png = decoder.read_info().unwrap();
    let mut pixels = vec![0; png.output_buffer_size().unwrap()];
    png.next_frame(&mut pixels).unwrap();
    let mut counts = HashMap::new();
    for &[red, green, blue] in pixels.as_chunks().0 {
        *counts.entry(u32::from_be_bytes([0, red, green, blue])).or_default() += 1;
    }
    counts
}

#[test]
fn the_screenshot_shows_the_heap_after_the_last_command() {
    const FREE: u32 = 0x1b2638;
    const WHOLE_PAGES: u32 = 0xe4dfd1;
    // The two firmwares give screens of different sizes and depths.
    for options in ["--cpus 1 --firmware bios", "--cpus 2 --firmware uefi"] {
        let before = screenshot(options, &[]);
        let after = screenshot(options, &["check", "kmalloc 64M"]);
        let taken = after[&WHOLE_PAGES] - before[&WHOLE_PAGES];
        let lost = before[&FREE] - after[&FREE];
        assert!(taken.abs_diff(lost) < taken / 8, "{taken} taken, {lost} lost");
        let percent = 100 * taken / before[&FREE];
        assert!((24..32).contains(&percent), "64 of about 240 MiB is not {percent}%");
    }
}
