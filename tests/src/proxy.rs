//! A TCP proxy on loopback whose connections can be cut.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, DropGuard};

pub struct Proxy {
    pub address: SocketAddr,
    /// None while the proxy refuses new connections.
    link: Arc<Mutex<Option<Link>>>,
    _stop: DropGuard,
}

/// The fate of the connections made since the last cut.
#[derive(Clone, Default)]
struct Link {
    cut: CancellationToken,
    deaf: CancellationToken,
}

impl Proxy {
    pub fn start(port: u16, upstream: SocketAddr) -> Self {
        Self::start_on(([127, 0, 0, 1], port).into(), upstream)
    }

    pub fn start_on(address: SocketAddr, upstream: SocketAddr) -> Self {
        assert!(address.ip().is_loopback() && upstream.ip().is_loopback());
        let listener = resetd_shared::server::bind(address, "a proxy").unwrap();
        let (address, stop, link) = (
            listener.local_addr().unwrap(),
            CancellationToken::new(),
            Arc::new(Mutex::new(Some(Link::default()))),
        );
        let current = link.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((client, _)) = listener.accept().await {
                if let Some(Link { cut, deaf }) = current.lock().clone() {
                    tokio::spawn(cut.run_until_cancelled_owned(relay(client, upstream, deaf)));
                }
            }
        }));
        Self { address, link, _stop: stop.drop_guard() }
    }

    /// Drops every connection, and each new one until [`Proxy::mend`].
    pub fn cut(&self) {
        self.link.lock().take().inspect(|link| link.cut.cancel());
    }

    /// Until the next cut, requests get through but their answers do not.
    pub fn lose_answers(&self) {
        self.link.lock().as_ref().inspect(|link| link.deaf.cancel());
    }

    pub fn mend(&self) {
        self.link.lock().get_or_insert_default();
    }
}

async fn relay(mut client: TcpStream, upstream: SocketAddr, deaf: CancellationToken) -> std::io::Result<u64> {
    let mut server = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut answers, mut to_server)) = (client.split(), server.split());
    let back = async {
        match deaf.run_until_cancelled(tokio::io::copy(&mut answers, &mut to_client)).await {
            Some(ended) => ended,
            None => tokio::io::copy(&mut answers, &mut tokio::io::sink()).await,
        }
    };
    tokio::select! {
        ended = tokio::io::copy(&mut requests, &mut to_server) => ended,
        ended = back => ended,
    }
}
