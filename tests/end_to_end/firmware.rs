//! Machines that lack something, or whose ACPI tables are not QEMU's own.

use slabyard_boot::Firmware;

use crate::support::{Pc, Running, slabyard};

const PORT: &str = "-serial chardev:port";
const NX: &str = "NX (no-execute) bit";
const LONG_MODE: &str = "long mode (64-bit)";
/// Where the FADT names the ACPI timer's port.
const PM_TIMER: usize = 76;

/// Requires one line, on the screen and the port, that contains `cause`.
#[track_caller]
fn expect_refusal(mut pc: Pc, cause: &str) {
    let screen = pc.wait_until(cause, |screen| screen.shows("error: ") && screen.shows(cause));
    pc.keep_screenshot("refusal");
    let port = pc.port();
    assert!(port.lines().count() == 1 && port.contains(cause), "{port}");
    assert!(screen.lines[1..].iter().all(String::is_empty), "{:?}", screen.lines);
}

#[test]
fn a_cpu_without_cmpxchg16b_is_refused_by_name() {
    expect_refusal(Pc::boot(Firmware::Bios, &format!("{PORT} -cpu qemu64,-cx16")), "cmpxchg16b");
}

fn line_for_missing(feature: &str) -> String {
    format!("error: the CPU has no {feature}, which the kernel needs")
}

#[test]
fn under_bios_a_cpu_that_the_bootloader_cannot_use_is_refused_by_name() {
    // The 486 lacks even the leaf of CPUID that would tell. Without graphics, SeaBIOS copies the
    // screen to the port, and that must not double the line.
    for (options, feature) in [
        ("-cpu qemu64,-nx", NX),
        ("-cpu qemu32", LONG_MODE),
        ("-cpu 486 -smp 1,sockets=1 -machine graphics=off", LONG_MODE),
    ] {
        let mut pc = Pc::boot(Firmware::Bios, &format!("{PORT} {options}"));
        let line = line_for_missing(feature);
        pc.wait_for_text_mode(&line);
        let port = pc.port();
        assert!(port.ends_with(&format!("{line}\r\n")), "{port}");
        assert_eq!(port.matches("error").count(), 1, "{port}");
    }
}

#[test]
fn under_uefi_a_cpu_without_nx_is_refused_by_name() {
    let mut pc = Pc::boot(Firmware::Uefi, &format!("{PORT} -cpu qemu64,-nx"));
    // The font is the firmware's, so the line is known by its length.
    let line = line_for_missing(NX);
    pc.wait_until("one line", |screen| screen.firmware_text_size() == (line.len(), 1));
    pc.keep_screenshot("uefi-refusal");
    let port = pc.port();
    assert!(port.ends_with(&format!("{line}\r\n")) && port.matches(NX).count() == 1, "{port}");
}

#[test]
fn a_refusal_before_the_bootloader_ends_the_program_as_the_kernels_own_does() {
    let folder = tempfile::tempdir().unwrap();
    for firmware in ["", "--firmware bios"] {
        let mut program = slabyard(&format!("--cpus 1 -c check {firmware}"));
        program.qemu_options(folder.path(), "-cpu qemu64,-nx");
        let run = program.finish().expect_status(2);
        assert_eq!((run.stdout, run.stderr), (String::new(), line_for_missing(NX) + "\n"));
    }
}

#[test]
fn a_bad_checksum_is_reported_as_that() {
    let pc = Pc::boot_with_tables(PORT, |tables| tables.find("APIC")[9] ^= 1);
    expect_refusal(pc, "MADT: the table's checksum is wrong");
}

#[test]
fn a_machine_without_any_timer_is_refused() {
    let options = format!("{PORT} -machine hpet=off,pit=off");
    let pc = Pc::boot_with_tables(&options, |tables| tables.write("FACP", PM_TIMER, &[0; 4]));
    expect_refusal(pc, "no ACPI timer, HPET or PIT");
}

/// The rate that `hardware` gives, which `source` must have measured.
fn clock_rate(pc: &mut Pc, source: &str) -> f64 {
    pc.enter("hardware");
    let screen =
        pc.wait_until(source, |screen| screen.has_line(&format!("clock_set_by: {source}")));
    let rate = screen.lines.iter().find_map(|line| line.strip_prefix("cycles_per_second: "));
    rate.unwrap().parse().unwrap()
}

#[test]
fn without_an_acpi_timer_the_hpet_or_the_pit_sets_the_clock() {
    // While QEMU counts instructions, a cycle is exactly 1 ns, however busy the host is.
    const COUNTED: &str = "-smp 1,sockets=1 -icount shift=2";
    for (machine, source) in [("hpet=on", "HPET"), ("hpet=off", "PIT")] {
        let options = format!("{COUNTED} -machine {machine}");
        let mut pc =
            Pc::boot_with_tables(&options, |tables| tables.write("FACP", PM_TIMER, &[0; 4]));
        let rate = clock_rate(&mut pc, source);
        assert!((rate / 1e9 - 1.0).abs() < 0.01, "{source}: {rate}");
    }
}

#[test]
fn the_madt_and_the_sleep_type_are_followed() {
    let mut pc = Pc::boot_with_tables(&format!("{PORT} -smp 2,sockets=3,maxcpus=3"), |tables| {
        // The absent third CPU becomes an enabled placeholder.
        tables.replace("APIC", &[0, 8, 2, 2, 0], &[0, 8, 2, 0xff, 1]);
        // Two of QEMU's level-triggered overrides go to the serial port and the keyboard.
        tables.replace("APIC", &[2, 10, 0, 5, 5], &[2, 10, 0, 4, 4]);
        tables.replace("APIC", &[2, 10, 0, 10, 10], &[2, 10, 0, 1, 1]);
        // QEMU does nothing for this sleep type.
        tables.replace("DSDT", b"_S5_\x12\x06\x04\0\0", b"_S5_\x12\x06\x03\x0a\x05");
        tables.find("HPET")[9] ^= 1;
    });
    let screen = pc.wait_for_prompt();
    assert!(screen.shows("at work on 2 CPUs"), "{:?}", screen.lines);
    assert!(screen.has_line("ignoring the HPET: the table's checksum is wrong"));
    let controllers = pc.monitor("info pic");
    for pin in ["pin 1 ", "pin 4 "] {
        let line = controllers.lines().find(|line| line.contains(pin)).expect(&controllers);
        assert!(line.contains("level") && !line.contains("masked"), "{line}");
    }
    pc.receive_while_paused("exi");
    pc.wait_for("slabyard> exi");
    pc.press("t ret");
    pc.wait_for("It is safe to switch off now");
}

#[test]
fn of_more_than_64_cpus_64_are_used() {
    let mut pc = Pc::boot(Firmware::Bios, "-smp 66,sockets=66");
    pc.wait_for("at work on 64 CPUs");
    pc.wait_for("using 64 of the machine's 66 CPUs");
}
