//! The lines for nginx in docs/deployment.md, in front of a running resetd.

use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{file, free_port, nginx};
use tokio::process::Command;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn each_documented_line_has_nginx_name_the_client_whatever_the_client_claims() {
    let page = std::fs::read_to_string(file("../docs/deployment.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with('|') && line.contains("proxy_set_header"));
    let rows: Vec<Vec<&str>> = rows.map(|row| row.split('`').skip(1).step_by(2).collect()).collect();
    assert_eq!(rows.len(), 3);
    for row in rows {
        let (header, line, port) = (row[0], row[1], free_port());
        let setup = Setup::new(Backend::Embedded).set("http.trusted_proxies", "127.0.0.1");
        let rig = setup.set("http.client_ip_header", header).set("limits.ip.per_hour", 1).start().await;
        let location = format!("location / {{ proxy_pass {}; {line} }}", rig.url(""));
        let _nginx = nginx::start(rig.dir.path(), port, &location).await;

        // All of 127.0.0.0/8 is loopback.
        for (from, claim, status) in
            [("127.0.1.1", 1, "202"), ("127.0.2.1", 1, "202"), ("127.0.1.1", 2, "429")]
        {
            let prefix = if header == "Forwarded" { "for=" } else { "" };
            let mut curl = Command::new("curl");
            curl.args(["--silent", "--noproxy", "*", "--interface", from, "--write-out", "\n%{http_code}"]);
            curl.args(["--data", r#"{"email": "nobody@example.com"}"#]);
            curl.args(["--header", &format!("{header}: {prefix}203.0.113.{claim}")]);
            let answer = finish(curl.arg(format!("http://127.0.0.1:{port}/v1/resets"))).await.success();
            assert_eq!(answer.lines().last(), Some(status), "{header} from {from}");
        }
        assert_eq!(rig.replicas[0].metric("resetd_client_address_total{result=\"ok\"}").await, 3.0);
    }
}
