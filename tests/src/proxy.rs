//! A TCP proxy on loopback whose connections can be cut.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, DropGuard};

pub struct Proxy {
    pub address: SocketAddr,
    /// Ends the connections made since the last cut. None while the proxy refuses new ones.
    link: Arc<Mutex<Option<CancellationToken>>>,
    _stop: DropGuard,
}

impl Proxy {
    pub fn start(port: u16, upstream: SocketAddr) -> Self {
        assert!(upstream.ip().is_loopback());
        let listener = resetd_shared::server::bind(([127, 0, 0, 1], port).into(), "a proxy").unwrap();
        let (address, stop, link) = (
            listener.local_addr().unwrap(),
            CancellationToken::new(),
            Arc::new(Mutex::new(Some(CancellationToken::new()))),
        );
        let current = link.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let Some(link) = current.lock().clone() else { continue };
                tokio::spawn(link.run_until_cancelled_owned(async move {
                    let mut server = TcpStream::connect(upstream).await?;
                    client.set_nodelay(true)?;
                    server.set_nodelay(true)?;
                    tokio::io::copy_bidirectional(&mut client, &mut server).await
                }));
            }
        }));
        Self { address, link, _stop: stop.drop_guard() }
    }

    /// Drops every connection, and each new one until [`Proxy::mend`].
    pub fn cut(&self) {
        self.link.lock().take().inspect(CancellationToken::cancel);
    }

    pub fn mend(&self) {
        self.link.lock().get_or_insert_default();
    }
}
