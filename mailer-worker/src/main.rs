use std::process::ExitCode;

fn main() -> ExitCode {
    resetd_shared::process::stage_main(
        "resetd-mailer-worker",
        env!("CARGO_PKG_DESCRIPTION"),
        resetd_mailer_worker::SERVICE,
    )
}
