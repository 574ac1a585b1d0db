//! Ways to run the program, and to read what the kernel prints.

mod host;
mod pc;
mod reports;
mod screen;
mod session;
mod terminal;

use std::fs;
use std::io::{Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

pub use host::{APT, Host, RUSTUP};
pub use pc::{IMAGES, Pc};
pub use reports::{PAGE, Reply, SlabRow};
pub use screen::Screen;
pub use session::Session;
pub use terminal::Terminal;

/// Ends a run that hangs. The host may be very busy.
pub const TIMEOUT: &str = "300";

/// The program with a deadline and these options, which are split at spaces.
pub fn slabyard(options: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slabyard"));
    command.args(["--timeout", TIMEOUT]).args(options.split_whitespace());
    command.current_dir(slabyard_boot::cross::workspace()).stdin(Stdio::null());
    command
}

/// A finished run.
#[derive(Debug)]
pub struct Finished {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn expect_status(self, status: i32) -> Self {
        assert_eq!(self.status, status, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    /// Asserts the exit status, and an error message that contains `cause`.
    #[track_caller]
    pub fn expect_error(self, status: i32, cause: &str) {
        let names_cause = self.stderr.starts_with("error: ") && self.stderr.contains(cause);
        assert!(names_cause, "expected an error with {cause:?}: {self:?}");
        self.expect_status(status);
    }
}

/// Additions to [`Command`].
pub trait Running {
    /// Adds `-c COMMAND` for each.
    fn commands(&mut self, commands: &[&str]) -> &mut Self;
    /// Has the program give QEMU these options too, through a script in `folder`.
    fn qemu_options(&mut self, folder: &Path, options: &str) -> &mut Self;
    /// Gives these bytes as standard input.
    fn input(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;
    /// Runs it to its end. Its output must be UTF-8.
    fn finish(&mut self) -> Finished;
}

impl Running for Command {
    fn commands(&mut self, commands: &[&str]) -> &mut Self {
        self.args(commands.iter().flat_map(|command| ["-c", command]))
    }

    fn qemu_options(&mut self, folder: &Path, options: &str) -> &mut Self {
        let wrapper = script(folder, &format!("#!/bin/sh\nexec \"$QEMU\" \"$@\" {options}\n"));
        self.env("SLABYARD_QEMU", wrapper).env("QEMU", slabyard_boot::qemu())
    }

    fn input(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.stdin(file)
    }

    fn finish(&mut self) -> Finished {
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {self:?}: {error}"));
        Finished {
            status: output.status.code().expect("a signal ended the program"),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

/// A temporary folder whose name would break a careless QEMU option or shell line.
pub fn awkward_folder() -> tempfile::TempDir {
    tempfile::Builder::new().prefix("it's a, b=c: ").tempdir().unwrap()
}

/// Writes a file in `folder` that can be run.
pub fn script(folder: &Path, text: &str) -> PathBuf {
    let (draft, script) = (folder.join("draft"), folder.join("script"));
    fs::write(&draft, text).unwrap();
    // A file cannot run while a child that another test has just forked holds it open for writing.
    Command::new("cp").args([&draft, &script]).finish().expect_status(0);
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    script
}

/// Asserts that text has no control character but the line feed.
#[track_caller]
pub fn assert_plain(text: &str) {
    let control = text.chars().find(|&c| c.is_control() && c != '\n');
    assert_eq!(control, None, "in {text:?}");
}

/// Sends a signal to a process that the test started.
pub fn signal(id: u32, signal: Signal) {
    kill_process(Pid::from_raw(id as i32).unwrap(), signal).unwrap();
}
