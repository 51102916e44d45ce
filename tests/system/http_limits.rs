//! The limits that docs/api.md states on a request hold to the byte, however the bytes arrive.

use resetd_tests::rig::{Backend, Setup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const HEAD_BYTES: usize = 32 * 1024;
const BODY_BYTES: usize = 16 * 1024;
const IN_PIECES_OF: [usize; 5] = [usize::MAX, HEAD_BYTES - 1, 8191, 1460, 97];

/// Sends everything before it reads, as simple clients do. Returns each answer's status.
async fn statuses(port: u16, request: &str, piece: usize) -> Vec<u16> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.set_nodelay(true).unwrap();
    for piece in request.as_bytes().chunks(piece) {
        stream.write_all(piece).await.unwrap();
    }
    let mut answers = Vec::new();
    stream.read_to_end(&mut answers).await.unwrap();
    let answers = String::from_utf8_lossy(&answers);
    answers.split("HTTP/1.1 ").skip(1).map(|answer| answer[..3].parse().unwrap()).collect()
}

/// The template, with its `~` replaced by as much filler as makes it this long.
fn filled(template: &str, filler: &str, bytes: usize) -> String {
    template.replace('~', &filler.repeat(bytes + 1 - template.len()))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_head_of_32_kib_is_served_and_one_byte_more_is_not() {
    let rig = Setup::new(Backend::Embedded).start().await;
    for (port, path) in [(rig.port, "/.well-known/jwks.json"), (rig.replicas[0].admin_port, "/readyz")] {
        let (start, end) = (format!("GET {path}"), "Host: localhost\r\nConnection: close\r\n\r\n");
        for (template, filler) in [
            (format!("{start} HTTP/1.1\r\nCookie: a=~\r\n{end}"), "x"),
            (format!("{start} HTTP/1.1\r\nCookie:~a=b\r\n{end}"), " "),
            (format!("{start}?~ HTTP/1.1\r\n{end}"), "x"),
        ] {
            for (bytes, status) in [(HEAD_BYTES, 200), (HEAD_BYTES + 1, 431), (40_000, 431), (500_000, 431)] {
                let head = filled(&template, filler, bytes);
                for piece in IN_PIECES_OF {
                    assert_eq!(
                        statuses(port, &head, piece).await,
                        [status],
                        "{bytes} by {piece}: {template}"
                    );
                }
                let second = format!("{start} HTTP/1.1\r\nHost: localhost\r\n\r\n{head}");
                assert_eq!(statuses(port, &second, usize::MAX).await, [200, status], "{bytes}: {template}");
            }
        }
        for (fields, status) in [(100, 200), (101, 431)] {
            let head = format!("{start} HTTP/1.1\r\n{}{end}", "X: y\r\n".repeat(fields - 2));
            assert_eq!(statuses(port, &head, usize::MAX).await, [status]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_body_limit_holds_to_the_byte_with_a_length_and_in_chunks() {
    let rig = Setup::new(Backend::Embedded).start().await;
    let key = rig.cli(&["callers", "add", "both", "--scope", "admin", "--scope", "bounces"]).await.success();
    let (ingest, admin, key) = (rig.port, rig.replicas[0].admin_port, key.trim());
    for (port, path, key, template, limit, expected) in [
        (ingest, "/v1/resets", &*rig.key, r#"{"email": "nobody@example.com"~}"#, BODY_BYTES, [202, 413]),
        (ingest, "/forgot", "", "email=nobody%40example.com&a=~", BODY_BYTES, [200, 413]),
        (
            ingest,
            "/v1/mail/reports",
            key,
            "From: a@example.com\r\nSubject: Hello\r\n\r\nHello~.",
            256 * 1024,
            [200, 413],
        ),
        (
            ingest,
            "/v1/mail/reports",
            key,
            r#"[{"event": "open", "email": "a@example.com"}~]"#,
            1024 * 1024,
            [200, 413],
        ),
        (admin, "/v1/actions", key, r#"{"action": "resume"~}"#, BODY_BYTES, [200, 400]),
    ] {
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nAuthorization: Bearer {key}\r\n"
        );
        for (bytes, status) in [limit, limit + 1].into_iter().zip(expected) {
            let body = filled(template, " ", bytes);
            let chunks: String = body
                .as_bytes()
                .chunks(1000)
                .map(|chunk| format!("{:x}\r\n{}\r\n", chunk.len(), str::from_utf8(chunk).unwrap()))
                .collect();
            for request in [
                format!("{head}Content-Length: {bytes}\r\n\r\n{body}"),
                format!("{head}Transfer-Encoding: chunked\r\n\r\n{chunks}0\r\n\r\n"),
            ] {
                for piece in [usize::MAX, 1460] {
                    assert_eq!(
                        statuses(port, &request, piece).await,
                        [status],
                        "{bytes} by {piece} to {path}"
                    );
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_field_s_limit_and_the_limit_on_nesting_hold_exactly() {
    let rig = Setup::new(Backend::Embedded).start().await;
    let outcome = async |path: &str, members: String| {
        let body = format!(r#"{{"email": "nobody@example.com", "token": "t", {members}}}"#);
        resetd_tests::http::send(rig.anonymous(path).bearer_auth(&rig.key).body(body))
            .await
            .outcome()
            .1
            .to_owned()
    };
    for (path, field, limit) in [
        ("/v1/resets", "captcha", 8192),
        ("/v1/resets", "device", 1024),
        ("/v1/resets", "locale", 1024),
        ("/v1/resets", "request_id", 128),
        ("/v1/resets", "correlation_id", 128),
        ("/v1/tokens/redeem", "new_password", 1024),
    ] {
        for bytes in [limit, limit + 1] {
            let code = outcome(path, format!(r#""{field}": "{}""#, "a".repeat(bytes))).await;
            assert_eq!(code == "invalid_request", bytes > limit, "{bytes} of {field}: {code}");
        }
    }
    for levels in [127, 128] {
        let code =
            outcome("/v1/resets", format!(r#""a": {}{}"#, "[".repeat(levels - 1), "]".repeat(levels - 1)))
                .await;
        assert_eq!(code == "invalid_request", levels > 127, "{levels} levels: {code}");
    }
}
