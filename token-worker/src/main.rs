use std::process::ExitCode;

fn main() -> ExitCode {
    resetd_shared::process::stage_main(
        "resetd-token-worker",
        env!("CARGO_PKG_DESCRIPTION"),
        resetd_token_worker::SERVICE,
    )
}
