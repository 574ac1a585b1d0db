//! Set-up and the everyday scripts, on pretend hosts.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use slabyard_boot::cross::workspace;

use crate::support::{APT, Host, RUSTUP, Running, Terminal};

#[test]
fn with_nothing_missing_it_is_silent_on_every_system() {
    for system in ["Linux", "Darwin"] {
        let host = Host::new(system, &[RUSTUP, "cc qemu-system-x86_64"]);
        let run = host.run("scripts/setup && scripts/setup --yes").expect_status(0);
        assert_eq!(run.stdout + &run.stderr + &host.log(), "");
        host.run("scripts/setup --tests --ci").expect_error(2, "usage");
    }
}

#[test]
fn run_builds_and_starts_the_program_on_macos() {
    let host = Host::new("Darwin", &[RUSTUP, "cc qemu-system-x86_64"]);
    fs::create_dir_all(host.path("my checkout/target/debug")).unwrap();
    symlink(host.path("script"), host.path("my checkout/target/debug/slabyard")).unwrap();
    host.run("scripts/run -c check").expect_status(0);
    let log = host.log();
    assert!(log.starts_with("cargo build ") && log.ends_with("\nslabyard -c check\n"), "{log}");
}

#[test]
fn the_test_script_runs_every_part_and_fails_if_any_does() {
    const PARTS: [&str; 4] = ["cargo", "other-cpus", "footprint", "web"];
    const PART: &str = "#!/bin/sh\necho \"${0##*/} $*\"\n[ \"${0##*/}\" != \"$FAILS\" ]\n";
    let mut host = Host::new("Darwin", &[RUSTUP]).with_program("bin/cargo", PART);
    for name in ["setup", "other-cpus", "footprint", "web"] {
        host = host.with_program(&format!("my checkout/scripts/{name}"), PART);
    }
    for fails in PARTS.into_iter().chain(["none"]) {
        let run = host.run(&format!("FAILS={fails} scripts/test"));
        let output = run.expect_status((fails != "none").into()).stdout;
        assert!(
            output.ends_with("--no-fail-fast\nother-cpus \nfootprint \nweb --test\n"),
            "{output}"
        );
    }
    let run = host.run("scripts/test -p slabyard").expect_status(0);
    assert_eq!(run.stdout, "setup --tests\ncargo test --no-fail-fast -p slabyard\n");
}

#[test]
fn other_systems_are_given_their_own_commands() {
    for (system, manager, command) in [
        ("Darwin", "brew", "brew install qemu"),
        (
            "Linux",
            "dnf",
            "sudo dnf install qemu-system-x86-core gcc glibc-devel procps-ng qemu-system-riscv",
        ),
        (
            "Linux",
            "pacman",
            "sudo pacman -S --needed qemu-system-x86 gcc glibc procps-ng qemu-system-riscv",
        ),
    ] {
        let host = Host::new(system, &[RUSTUP, manager, "sudo"]);
        let run = host.run("scripts/setup --tests");
        assert!(!run.stderr.contains("apt"), "{run:?}");
        assert_eq!(run.stderr.contains("xcode-select --install"), system == "Darwin");
        run.expect_error(2, &format!("\n  {command}\n"));
        assert_eq!(host.log(), "");
    }
}

#[test]
fn ubuntu_without_rust_is_sent_to_rustup_before_anything_is_installed() {
    let host = Host::new("Linux", &[APT, "sudo"]).without_rust();
    let run = host.run("scripts/setup").expect_status(2);
    assert!(run.stderr.contains("sh.rustup.rs") && !run.stderr.contains("rustc-web"), "{run:?}");
    assert_eq!(host.log(), "sudo apt-get\n", "only the lists are updated");
}

#[test]
fn without_a_terminal_it_installs_unasked_and_forbids_removals() {
    let host = Host::new("Linux", &[APT, RUSTUP]).with("user", "0").without_rust();
    host.run("scripts/setup").expect_status(0);
    let log = host.log();
    let install = "--no-remove --no-install-recommends qemu-system-x86 gcc libc6-dev\n";
    assert!(log.contains(install) && log.contains("rustup toolchain install 1.96.0"), "{log}");
}

#[test]
fn on_a_terminal_it_lists_everything_and_asks_once() {
    let ubuntu = || Host::new("Linux", &[APT, RUSTUP, "cc"]).with("user", "0").without_rust();
    for (answer, status) in [("n\n", 2), ("\x04", 2), ("\n", 0), ("y\n", 0)] {
        let host = ubuntu();
        let mut terminal = Terminal::run(host.shell("echo check | scripts/setup"));
        let list = terminal.wait_for("Go on?");
        assert!(list.contains("qemu-system-x86") && list.contains("Rust 1.96.0"), "{list}");
        assert_eq!(host.log(), "");
        terminal.press(answer);
        assert_eq!(terminal.finish().code(), Some(status));
        assert_eq!(host.log().lines().count(), if status == 0 { 2 } else { 0 }, "{}", host.log());
    }
    let host = ubuntu();
    assert!(Terminal::run(host.shell("scripts/setup --yes")).finish().success());
    assert_eq!(host.log().lines().count(), 2);
}

#[test]
fn qemu_is_unpacked_where_installing_would_remove_a_package_or_there_is_no_sudo() {
    let debian = || Host::new("Linux", &[APT, RUSTUP, "cc"]);
    for host in
        [debian().with("user", "0").with("conflicts", "qemu-system-x86 qemu-utils\n"), debian()]
    {
        host.run("scripts/setup").expect_status(0);
        let log = host.log();
        assert!(log.starts_with("apt-get download ") && log.lines().count() == 1, "{log}");
        assert!(log.contains(" libslirp0 ") && !log.contains("libc6"), "{log}");

        let again = host.run("scripts/setup && source scripts/lib/common.sh && qemu-system-x86_64");
        assert_eq!((again.expect_status(0).stderr, host.log()), (String::new(), log));
        // The program finds it too, with no help from the scripts.
        let mut program = Command::new(env!("CARGO_BIN_EXE_slabyard"));
        program.env_clear().env("HOME", host.path("")).args(["-c", "check"]);
        program.finish().expect_error(2, "QEMU did not start");
    }
}

#[test]
fn what_cannot_be_unpacked_or_safely_installed_stops_it() {
    let debian = || Host::new("Linux", &[APT, RUSTUP]);
    for (host, cause) in [
        (debian().with("user", "0").with("conflicts", "gcc my-gcc\n"), "would remove my-gcc"),
        (debian(), "\n  apt-get install --no-install-recommends gcc libc6-dev\n"),
    ] {
        let run = host.run("scripts/setup").expect_status(2);
        assert!(run.stderr.contains(cause), "{run:?}");
        assert_eq!(host.log(), "");
    }
}

#[test]
fn a_deadline_needs_no_timeout_program_and_ends_children_too() {
    let host = Host::new("Darwin", &[]);
    let within = |words| host.run(&format!("source scripts/lib/common.sh && within {words}"));
    assert_eq!(within("600 bash -c 'echo done; exit 7'").expect_status(7).stdout, "done\n");
    // A child that lived on would hold the pipe open, and then write to it.
    let run = within("1 bash -c '(sleep 100; echo survived) & wait'").expect_status(124);
    assert_eq!(run.stdout + &run.stderr, "");
}

/// No bash 3.2 is to be had on Debian, so look for what it, or Apple's regex library, lacks.
#[test]
fn the_scripts_use_nothing_that_is_known_to_need_a_newer_bash() {
    const NEWER: &str = r"\b(mapfile|readarray|coproc)\b|(declare|local) -[Agn]|wait -n|\[\[ -v |&>>|\|&[ ]|;;&|\$\{\w+(,,|\^\^|@[A-Za-z])|\[-1\]|=~ .*(\(\||\|\))";
    let mut grep = Command::new("grep");
    let run = grep.args(["-rnE", NEWER, "scripts", ".ci"]).current_dir(workspace()).finish();
    assert_eq!(run.expect_status(1).stdout, "");
}

#[test]
fn a_checkout_with_the_settings_of_windows_has_the_same_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let files = ["scripts/run", "tests/releases/SHA256SUMS", "samples/net.txt.gz", "README.md"];
    let mut shell = Command::new("sh");
    shell.current_dir(workspace()).args([
        "-ec",
        r#"
        cp --parents .gitattributes "$@" "$0" && cd "$0"
        git init -q && git add . && git -c core.autocrlf=true checkout-index -a --prefix=windows/"#,
    ]);
    shell.arg(folder.path()).args(files).finish().expect_status(0);
    for file in files {
        let [ours, theirs] = [workspace(), &folder.path().join("windows")].map(|at| at.join(file));
        assert!(fs::read(ours).unwrap() == fs::read(theirs).unwrap(), "{file}");
    }
}
