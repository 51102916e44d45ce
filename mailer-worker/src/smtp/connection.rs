//! One SMTP connection, and what each way of failing means for the mail.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};

use lettre::transport::smtp::authentication::Mechanism;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::commands::{Data, Mail, Rcpt, Rset, Starttls};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use lettre::transport::smtp::response::Response;
use lettre::transport::smtp::{self};
use tokio::net::TcpStream;
use tokio_native_tls::TlsConnector;

use super::settings::{Endpoint, Security};
use super::wire::{Socket, Wire};
use super::{Letter, SendError};

pub const NO_SMTPUTF8: &str = "smtputf8_unsupported";

pub struct Connection(AsyncSmtpConnection);

fn relay_error(what: &str, error: impl Display) -> SendError {
    SendError::Relay(format!("{what}: {error}"))
}

impl Connection {
    pub async fn open(endpoint: &Endpoint, tls: &TlsConnector, hello: &ClientId) -> Result<Self, SendError> {
        let connect = async {
            let stream = TcpStream::connect((endpoint.host.as_str(), endpoint.port)).await?;
            // With Nagle's algorithm on, each mail waits 40 ms for an acknowledgement.
            stream.set_nodelay(true)?;
            std::io::Result::Ok((stream.peer_addr()?, stream))
        };
        let (peer, stream) = connect.await.map_err(|error| relay_error("cannot connect", error))?;
        let greet = async |socket: Box<dyn Socket>, is_resumed: bool| {
            let wire = Wire::new(socket, peer, is_resumed);
            let session = AsyncSmtpConnection::connect_with_transport(Box::new(wire.clone()), hello).await;
            wire.end_greeting();
            Ok::<_, SendError>((session.map_err(|error| relay_error("no greeting", describe(&error)))?, wire))
        };
        let mut socket: Box<dyn Socket> = Box::new(stream);
        if endpoint.security == Security::StartTls {
            let (mut plain, wire) = greet(socket, false).await?;
            if !plain.server_info().supports_feature(Extension::StartTls) {
                return Err(SendError::Relay("the server does not offer STARTTLS".into()));
            }
            plain
                .command(Starttls)
                .await
                .map_err(|error| relay_error("STARTTLS failed", describe(&error)))?;
            socket = wire
                .take_quiet_socket()
                .ok_or_else(|| relay_error("STARTTLS failed", "data came before the handshake"))?;
        }
        if endpoint.security != Security::Plain {
            socket = Box::new(
                tls.connect(&endpoint.host, socket)
                    .await
                    .map_err(|error| relay_error("TLS failed", error))?,
            );
        }
        let (mut session, _) = greet(socket, endpoint.security == Security::StartTls).await?;
        if let Some(credentials) = &endpoint
            .credentials()
            .map_err(|error| relay_error("the login failed", format_args!("{error:#}")))?
        {
            let login = session.auth(&[Mechanism::Plain, Mechanism::Login], credentials).await;
            login.map_err(|error| relay_error("the login failed", describe(&error)))?;
        }
        Ok(Self(session))
    }

    /// Returns the server's reply. `is_handed_over` is set once the server may have the mail.
    pub async fn send(&mut self, letter: &Letter, is_handed_over: &AtomicBool) -> Result<String, SendError> {
        let offers = |extension: Extension| self.0.server_info().supports_feature(extension);
        let mut parameters = Vec::new();
        if !letter.bytes.is_ascii() {
            if !offers(Extension::SmtpUtfEight) {
                return Err(SendError::Final {
                    reason: NO_SMTPUTF8,
                    reply: "the server does not offer SMTPUTF8".into(),
                });
            }
            parameters.push(MailParameter::SmtpUtfEight);
            parameters.extend(
                offers(Extension::EightBitMime)
                    .then_some(MailParameter::Body(MailBodyParameter::EightBitMime)),
            );
        }
        let sender = self.0.command(Mail::new(Some(letter.from.clone()), parameters)).await;
        sender.map_err(|error| relay_error("MAIL FROM failed", describe(&error)))?;
        self.0
            .command(Rcpt::new(letter.to.clone(), Vec::new()))
            .await
            .map_err(|error| classify(&error, "recipient_refused"))?;
        self.0.command(Data).await.map_err(|error| classify(&error, "message_refused"))?;
        let was_handed_over = is_handed_over.swap(true, Ordering::Relaxed);
        // lettre puts its own line break before the final dot.
        match self.0.message(letter.bytes.strip_suffix(b"\r\n").unwrap_or(&letter.bytes)).await {
            Ok(reply) => Ok(reply_text(&reply)),
            Err(error) => {
                is_handed_over.store(was_handed_over || error.status().is_none(), Ordering::Relaxed);
                Err(classify(&error, "message_refused"))
            }
        }
    }

    pub async fn quit(mut self) {
        self.0.abort().await;
    }

    /// Whether the connection is fit for another mail after a refusal.
    pub async fn reset(&mut self) -> bool {
        self.0.command(Rset).await.is_ok()
    }
}

fn classify(error: &smtp::Error, reason: &'static str) -> SendError {
    let reply = describe(error);
    match error.status().map(u16::from) {
        // Closing down, or asking for a login or for TLS: none of that is about the recipient.
        None | Some(421 | 530 | 534 | 535 | 538) => SendError::Relay(reply),
        // Postfix and others refuse to relay only when they hear the recipient.
        Some(_)
            if [
                "relay access denied",
                "relaying denied",
                "unable to relay",
                "relay not permitted",
                "authentication required",
            ]
            .iter()
            .any(|words| reply.to_ascii_lowercase().contains(words)) =>
        {
            SendError::Relay(reply)
        }
        Some(500..) => SendError::Final { reason, reply },
        Some(_) => SendError::Deferred(reply),
    }
}

fn describe(error: &smtp::Error) -> String {
    match (error.status(), std::error::Error::source(error)) {
        (Some(code), Some(text)) => format!("{code} {text}"),
        _ => error.to_string(),
    }
}

fn reply_text(reply: &Response) -> String {
    format!("{} {}", reply.code(), reply.message().collect::<Vec<_>>().join(" "))
}
