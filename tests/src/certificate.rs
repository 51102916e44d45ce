//! Self-signed certificates for the servers that the tests start.

use std::path::Path;

use tokio::process::Command;

use crate::process::finish;

pub struct Certificate {
    pub certificate: String,
    pub key: String,
}

impl Certificate {
    /// Valid for `localhost` and 127.0.0.1.
    pub async fn create(dir: &Path, name: &str) -> Self {
        let [certificate, key] =
            ["crt", "key"].map(|extension| dir.join(format!("{name}.{extension}")).display().to_string());
        let mut openssl = Command::new("openssl");
        openssl.args(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost"
                .split(' '),
        );
        openssl.args([
            "-addext",
            "subjectAltName=DNS:localhost,IP:127.0.0.1",
            "-out",
            &certificate,
            "-keyout",
            &key,
        ]);
        finish(&mut openssl).await.success();
        Self { certificate, key }
    }
}

/// Makes a DKIM key with OpenSSL, and returns the TXT record for it. `kind` is `rsa` or `ed25519`.
pub async fn dkim_key(path: &Path, kind: &str) -> String {
    finish(Command::new("openssl").args(["genpkey", "-algorithm", kind, "-out"]).arg(path)).await.success();
    let pem = finish(Command::new("openssl").args(["pkey", "-pubout", "-in"]).arg(path)).await.success();
    let der: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    // An Ed25519 key is published without its 12-byte wrapper, which is 16 characters of base64.
    format!("v=DKIM1; k={kind}; p={}", &der[if kind == "rsa" { 0 } else { 16 }..])
}
