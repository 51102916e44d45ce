use std::process::ExitCode;

fn main() -> ExitCode {
    resetd_shared::process::stage_main(
        "resetd-audit-sink",
        env!("CARGO_PKG_DESCRIPTION"),
        resetd_audit_sink::SERVICE,
    )
}
