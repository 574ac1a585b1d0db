//! `scripts/bench --linux` with the real Slabyard, and a pretend Linux that takes no time to build.

use std::fs;

use slabyard_boot::cross::workspace;

use crate::support::{APT, Finished, Host, RUSTUP, Running};

/// A source tree's `boot` is what its kernel prints, and its `release` is its version.
const MAKE: &str = r#"#!/bin/bash
echo "make ${*: -1}" >>"$HOME/log"
[[ ${*: -1} == tinyconfig ]] || exit 0
tree=$3 build=${4#O=}
mkdir -p "$build"/{include/config,arch/x86/boot,usr}
cp "$tree/release" "$build/include/config/kernel.release" || exit
cp "$tree/boot" "$build/arch/x86/boot/bzImage"
printf '#!/bin/sh\ncat\n' >"$build/usr/gen_init_cpio" && chmod +x "$build/usr/gen_init_cpio"
"#;

const QEMU: &str = r#"#!/bin/sh
for word; do
    case $word in */bzImage) exec cat "$word" ;; esac
done
exec "$QEMU" "$@"
"#;

/// The sample's own figures are in the manual, and these are far from them.
const OLD: &str =
    "held_at_peak 4000000\nper_event 50.0\ncache-pair 200.0\nkmalloc-pair 70.0\nfinished";
const NEW: &str =
    "held_at_peak 2000000\nper_event 90.0\ncache-pair 100.0\nkmalloc-pair 80.0\nfinished";

fn host() -> Host {
    let host = Host::new("Linux x86_64", &[APT, RUSTUP, "gcc flex bison bc perl xz"]);
    let mut copy = host.shell("cp --parents -R tests/linux samples \"$HOME/my checkout\"");
    copy.current_dir(workspace()).finish().expect_status(0);
    host.with("user", "0")
        .with_program("bin/make", MAKE)
        .with_program("bin/qemu", QEMU)
        .with_program("my checkout/scripts/setup", "#!/bin/sh\n")
        .with_program("my checkout/scripts/run", "#!/bin/sh\nexec \"$SLABYARD\" \"$@\"\n")
}

/// Adds the source tree `linux VERSION` to the home folder. Its module reports these lines.
fn with_linux(host: Host, version: &str, report: &str) -> Host {
    let tree = |file: &str| format!("linux {version}/{file}");
    for folder in ["mm", "scripts"] {
        fs::create_dir_all(host.path(&tree(folder))).unwrap();
    }
    let mark = |line: &str| if line.ends_with(char::is_numeric) { ":" } else { "" };
    let lines = report.lines().map(|line| format!("slabyard{} {line}\r\n", mark(line)));
    host.with(&tree("Kbuild"), "")
        .with(&tree("mm/slub.c"), "")
        .with(&tree("release"), version)
        .with(&tree("boot"), &format!("Booting 1\r\n{}", String::from_iter(lines)))
        .with_program(&tree("scripts/config"), "#!/bin/sh\n")
}

/// Runs a line of shell in the home folder. In it, `bench` is `scripts/bench --linux`.
fn run(host: &Host, line: &str) -> Finished {
    let bench = "bench() { 'my checkout/scripts/bench' --linux \"$@\"; }";
    let mut shell = host.shell(&format!("cd && {bench} && {line}"));
    let path = format!("{}:{}", host.path("bin").display(), std::env::var("PATH").unwrap());
    shell.env("PATH", path).env("SLABYARD", env!("CARGO_BIN_EXE_slabyard"));
    shell.env("SLABYARD_QEMU", host.path("bin/qemu")).env("QEMU", slabyard_boot::qemu()).finish()
}

fn builds(host: &Host) -> usize {
    host.log().matches("make tinyconfig").count()
}

#[test]
fn a_tarball_and_a_tree_each_get_a_column_and_the_ratio_is_against_the_cheaper() {
    let host = with_linux(with_linux(host(), "6.1", OLD), "7.0", NEW);
    let line = "tar -czf old.tgz 'linux 6.1' && bench old.tgz 'linux 7.0'/";
    let table = run(&host, line).expect_status(0).stdout;
    let rows: Vec<Vec<_>> = table.lines().skip(3).map(|l| l.split_whitespace().collect()).collect();
    assert_eq!(rows[0], ["Slabyard", "Linux", "6.1", "Linux", "7.0", "ratio"], "{table}");
    let names: Vec<_> = rows[1..].iter().map(|row| row[0]).collect();
    assert_eq!(names, ["held_at_peak", "per_event", "cache-pair", "kmalloc-pair"]);
    for (row, cheaper) in rows[1..].iter().zip([2e6, 50.0, 100.0, 70.0]) {
        let ours: f64 = row[1].parse().unwrap();
        assert!(ours > 20.0 && row[4] == format!("{:.2}", ours / cheaper), "{table}");
    }
    assert_eq!(rows[3][2..4], ["200.0", "100.0"]);
    assert_eq!(builds(&host), 2);

    // A tree may have changed since, and a tarball has not.
    let again = run(&host, "echo 7.1 >'linux 7.0/release' && bench old.tgz 'linux 7.0'");
    assert!(again.expect_status(0).stdout.contains("Linux 7.1"));
    assert_eq!(builds(&host), 3);
}

#[test]
fn bad_arguments_are_named_and_nothing_is_built() {
    let host = with_linux(host(), "6.1", OLD).with("notes", "no trace, and no tarball\n");
    for (arguments, cause) in [
        ("--fast", "unknown option --fast"),
        ("--trace", "--trace needs a file"),
        ("nowhere", "nowhere: no such file or folder"),
        ("'linux 6.1' --trace notes", "notes: "),
        ("'linux 6.1' 'linux 6.1/mm'", "linux 6.1/mm is not the top of a Linux source tree"),
        ("'linux 6.1' notes", "notes is not a tarball"),
        ("", "apt offers no linux-source-N"),
    ] {
        let refusal = run(&host, &format!("bench {arguments}")).expect_status(2);
        let last = refusal.stderr.lines().last().unwrap();
        assert!(last.starts_with("error: ") && last.contains(cause), "{arguments}: {refusal:?}");
        assert_eq!((builds(&host), &*refusal.stdout), (0, ""), "{arguments}");
    }
    run(&host.with("system", "Darwin arm64"), "bench").expect_error(2, "needs Linux on x86_64");
}

#[test]
fn a_linux_that_fails_gives_its_cause_and_no_table() {
    let host = with_linux(with_linux(host(), "1", "per_event 5.0"), "2", "ran out of memory");
    for (line, cause) in [
        ("bench 'linux 1'", "Linux did not finish the measurements"),
        ("bench 'linux 2'", "kmalloc gives at most 4 MiB"),
        ("rm 'linux 2/release' && bench 'linux 2'", "Linux did not build"),
    ] {
        let failure = run(&host, line).expect_status(2);
        assert!(failure.stderr.contains(cause) && failure.stdout.is_empty(), "{failure:?}");
    }
}
