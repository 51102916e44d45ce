//! A TCP proxy on loopback whose connections can be cut.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::PATIENCE;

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
    /// A request that holds this text cuts them all.
    trigger: Arc<Mutex<Option<String>>>,
}

impl Link {
    fn is_triggered_by(&self, request: &[u8]) -> bool {
        self.trigger.lock().as_ref().is_some_and(|text| String::from_utf8_lossy(request).contains(text))
    }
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
                if let Some(link) = current.lock().clone() {
                    tokio::spawn(link.cut.clone().run_until_cancelled_owned(relay(client, upstream, link)));
                }
            }
        }));
        Self { address, link, _stop: stop.drop_guard() }
    }

    /// Drops every connection, and each new one until [`Proxy::mend`].
    pub fn cut(&self) {
        self.link.lock().take().inspect(|link| link.cut.cancel());
    }

    /// Cuts when a request holds `text`, without passing that request on. The future waits for the cut.
    pub fn cut_at(&self, text: String) -> impl Future<Output = ()> {
        let link = self.link.lock().clone().unwrap();
        *link.trigger.lock() = Some(text);
        async move {
            tokio::time::timeout(PATIENCE, link.cut.cancelled()).await.expect("no request held the text");
            self.cut();
        }
    }

    /// Until the next cut, requests get through but their answers do not.
    pub fn lose_answers(&self) {
        self.link.lock().as_ref().inspect(|link| link.deaf.cancel());
    }

    pub fn mend(&self) {
        self.link.lock().get_or_insert_default();
    }
}

async fn relay(mut client: TcpStream, upstream: SocketAddr, link: Link) -> std::io::Result<()> {
    let mut server = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut answers, mut to_server)) = (client.split(), server.split());
    let forth = async {
        let mut buffer = vec![0; 8192];
        while let length @ 1.. = requests.read(&mut buffer).await? {
            if link.is_triggered_by(&buffer[..length]) {
                link.cut.cancel();
                break;
            }
            to_server.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    let back = async {
        match link.deaf.run_until_cancelled(tokio::io::copy(&mut answers, &mut to_client)).await {
            Some(ended) => ended,
            None => tokio::io::copy(&mut answers, &mut tokio::io::sink()).await,
        }
    };
    tokio::select! {
        ended = forth => ended,
        ended = back => ended.map(drop),
    }
}
