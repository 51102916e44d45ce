//! The send-only floor: lettre building and sending a mail of the size of resetd's, and nothing else.

use std::io;
use std::time::Duration;

use lettre::Message;
use lettre::message::MultiPart;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::extension::ClientId;

use super::ACCOUNTS;
use crate::load::Visitor;
use crate::traffic::{Subject, Traffic};
use crate::{accounts, wire};

const SENTENCE: &str =
    "Didn’t ask for this? Your password has not changed. Tell us, and we will cancel the link.";

pub struct Floor(Traffic);

impl Floor {
    pub fn start() -> Self {
        Self(Traffic::new(ACCOUNTS, Duration::ZERO))
    }
}

impl Subject for Floor {
    /// As `smtp.connections`.
    const CONNECTIONS: usize = 32;

    fn traffic(&self) -> &Traffic {
        &self.0
    }

    fn visitor(&self) -> impl Visitor {
        Sender { port: self.0.sink.port, connection: None }
    }

    /// It runs inside the load tool.
    fn processes(&self) -> Vec<(String, u32)> {
        Vec::new()
    }
}

struct Sender {
    port: u16,
    connection: Option<AsyncSmtpConnection>,
}

impl Visitor for Sender {
    async fn visit(&mut self, account: usize) -> io::Result<()> {
        if self.connection.is_none() {
            let (stream, hello) = (Box::new(wire::connect(self.port).await?), ClientId::default());
            let greeted = AsyncSmtpConnection::connect_with_transport(stream, &hello).await;
            self.connection = Some(greeted.map_err(io::Error::other)?);
        }
        let (text, html) = (format!("{SENTENCE}\n").repeat(15), format!("<p>{SENTENCE}</p>\n").repeat(42));
        let message = Message::builder()
            .from("Example <no-reply@example.com>".parse().unwrap())
            .to(accounts::email(account).parse().unwrap())
            .subject("Reset your password")
            .multipart(MultiPart::alternative_plain_html(text, html))
            .unwrap();
        let sent = self.connection.as_mut().unwrap().send(message.envelope(), &message.formatted()).await;
        sent.map(drop).map_err(io::Error::other)
    }
}
