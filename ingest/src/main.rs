use std::process::ExitCode;

fn main() -> ExitCode {
    resetd_shared::process::stage_main("resetd-ingest", env!("CARGO_PKG_DESCRIPTION"), resetd_ingest::SERVICE)
}
