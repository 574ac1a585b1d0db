//! A pretend host for the scripts: a PATH of stand-ins, which log what would change the system.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use slabyard_boot::cross::workspace;

use super::{Finished, Running, TIMEOUT, script};

/// The only real programs on a pretend host. macOS has them all, and has no `timeout` or `flock`.
const REAL_PROGRAMS: &str =
    "awk bash cat chmod cp dirname env mkdir mktemp nice rm sed sleep sort tail touch";

/// Every stand-in is this script under another name. Files in the home folder are the host's state.
const STAND_IN: &str = r#"#!/bin/sh
name=${0##*/}
log() { echo "$name $*" >>"$HOME/log"; }
case "$name $*" in
"uname "*) cat "$HOME/system" ;;
"id "*) cat "$HOME/user" ;;
"sudo -n true") ;;
"sudo "*) log "$1" && exec "$@" ;;
"rustc --version") [ -e "$HOME/rust" ] && echo "rustc 1.96.0 (pretend)" ;;
"rustc --print sysroot") echo "$HOME/sysroot" ;;
"rustup toolchain install "*) log "$@" && touch "$HOME/rust" ;;
"apt-cache policy rustc-web" | "apt-cache policy qemu-system-riscv") ;;
"apt-cache policy "*) echo "  Candidate: 1.0" ;;
"apt-get --simulate "*)
    while read -r package victim; do
        case " $* " in *" $package "*) echo "Remv $victim [2.0]" ;; esac
    done <"$HOME/conflicts"
    echo "Inst libc6 [0.9] (1.0)" && echo "Inst libslirp0 (1.0)" ;;
"apt-get download "*) log "$@" && touch any.deb ;;
"dpkg -x "*) mkdir -p "$3/usr/bin" && cp "$0" "$3/usr/bin/qemu-system-x86_64" ;;
"apt-get update "* | "cc "* | "qemu-system-x86_64 "*) ;;
*) log "$@" ;;
esac
"#;

pub const APT: &str = "apt-get apt-cache dpkg";
pub const RUSTUP: &str = "rustup cargo rustc";

pub struct Host(tempfile::TempDir);

impl Host {
    /// A host with the pinned Rust, on which an ordinary user has these programs.
    pub fn new(system: &str, programs: &[&str]) -> Self {
        let host = Self(tempfile::Builder::new().prefix("my home ").tempdir().unwrap());
        for folder in [
            "bin",
            "my checkout",
            "sysroot/lib/rustlib/src/rust/library",
            "sysroot/lib/rustlib/x86_64-unknown-none/lib/libcore-0",
            "sysroot/lib/rustlib/host/bin/llvm-objcopy",
        ] {
            fs::create_dir_all(host.path(folder)).unwrap();
        }
        let mut copy = Command::new("cp");
        copy.args(["-R", "scripts", "rust-toolchain.toml"]).arg(host.path("my checkout"));
        copy.current_dir(workspace()).finish().expect_status(0);

        for name in REAL_PROGRAMS.split(' ') {
            let places = ["/usr/bin", "/bin"].map(|folder| Path::new(folder).join(name));
            let real = places.iter().find(|path| path.exists()).expect(name);
            symlink(real, host.path("bin").join(name)).unwrap();
        }
        let stand_in = script(host.0.path(), STAND_IN);
        for name in programs.iter().flat_map(|names| names.split(' ')).chain(["uname", "id"]) {
            symlink(&stand_in, host.path("bin").join(name)).unwrap();
        }
        host.with("system", system).with("user", "1000").with("rust", "").with("conflicts", "")
    }

    pub fn with(self, file: &str, text: &str) -> Self {
        fs::write(self.path(file), text).unwrap();
        self
    }

    /// Puts a program of this text at `path`, in place of what was there.
    pub fn with_program(self, path: &str, text: &str) -> Self {
        let folder = tempfile::tempdir_in(self.0.path()).unwrap();
        fs::rename(script(folder.path(), text), self.path(path)).unwrap();
        self
    }

    pub fn without_rust(self) -> Self {
        fs::remove_file(self.path("rust")).unwrap();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A line of shell in the checkout.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = Command::new("/usr/bin/timeout");
        command.args(["--foreground", TIMEOUT, "bash", "-c", line]).stdin(Stdio::null());
        command.env_clear().env("HOME", self.0.path()).env("PATH", self.path("bin"));
        command.env("SLABYARD_OVMF", "present").current_dir(self.path("my checkout"));
        command
    }

    pub fn run(&self, line: &str) -> Finished {
        self.shell(line).finish()
    }

    /// What has been asked of the stand-ins that would change something.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }
}
