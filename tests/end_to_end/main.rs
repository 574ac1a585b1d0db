//! Tests that use the `slabyard` program as a user does. They are one binary, to link once.
//!
//! A boot costs a second or more, so a test checks all that it can in one [`support::Session`].

mod bad_input;
mod batch;
mod debugging;
mod example;
mod explain;
mod firmware;
mod habits;
mod hardware;
mod heap;
mod images;
mod large_traces;
mod linux_bench;
mod machines;
mod miscompilation;
mod options;
mod other_emulators;
mod other_kernels;
mod performance;
mod qemu;
mod quiz;
mod reclaim;
mod replay;
mod runner;
mod screen;
mod setup;
mod support;
mod terminal;
mod tour;
mod views;
mod workloads;
