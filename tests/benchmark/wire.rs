//! Just enough HTTP/1.1 for the load tool, which shares the cores and so must cost little.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub const JSON: &str = "application/json";
pub const FORM: &str = "application/x-www-form-urlencoded";

#[derive(Default)]
pub struct Reply {
    pub status: u16,
    /// Each as `name=value`.
    pub cookies: Vec<String>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    pub fn expect(self, statuses: &[u16]) -> io::Result<Self> {
        if statuses.contains(&self.status) { Ok(self) } else { Err(self.unexpected()) }
    }

    pub fn unexpected(&self) -> io::Error {
        io::Error::other(format!("{} {:.300}", self.status, self.text()))
    }

    /// The rest of the HTML attribute that starts like this.
    pub fn attribute(&self, start: &str) -> io::Result<String> {
        let text = self.text();
        let value = text.split_once(start).and_then(|(_, rest)| rest.split_once('"'));
        Ok(value.ok_or_else(|| self.unexpected())?.0.replace("&amp;", "&"))
    }
}

/// To a port on loopback. It stays open for as long as the server allows.
pub struct Connection {
    port: u16,
    stream: Option<BufReader<TcpStream>>,
}

impl Connection {
    pub fn new(port: u16) -> Self {
        Self { port, stream: None }
    }

    pub async fn get(&mut self, path: &str) -> io::Result<Reply> {
        self.exchange(format!("GET {path} HTTP/1.1\r\nHost: 127.0.0.1:{}\r\n\r\n", self.port)).await
    }

    /// `header` is one further header line.
    pub async fn post(&mut self, path: &str, header: &str, kind: &str, body: &str) -> io::Result<Reply> {
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64) bench\r\n\
             {header}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\r\n{body}",
            self.port,
            body.len()
        );
        self.exchange(request).await
    }

    async fn exchange(&mut self, request: String) -> io::Result<Reply> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => BufReader::new(connect(self.port).await?),
        };
        stream.write_all(request.as_bytes()).await?;
        let (reply, stays_open) = read_reply(&mut stream).await?;
        self.stream = stays_open.then_some(stream);
        Ok(reply)
    }
}

pub async fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((std::net::Ipv4Addr::LOCALHOST, port)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn read_reply(stream: &mut BufReader<TcpStream>) -> io::Result<(Reply, bool)> {
    let (mut reply, mut line) = (Reply::default(), String::new());
    let status = read_line(stream, &mut line).await?.split(' ').nth(1).unwrap_or_default();
    reply.status = status.parse().map_err(io::Error::other)?;
    let (mut length, mut stays_open) = (None, true);
    while let Some((name, value)) = read_line(stream, &mut line).await?.split_once(':') {
        let value = value.trim();
        if name.eq_ignore_ascii_case("content-length") {
            length = Some(value.parse().map_err(io::Error::other)?);
        } else if name.eq_ignore_ascii_case("connection") {
            stays_open = !value.eq_ignore_ascii_case("close");
        } else if name.eq_ignore_ascii_case("set-cookie") {
            reply.cookies.extend(value.split(';').next().map(str::to_owned));
        }
    }
    // Every server here that states no length sends chunks.
    loop {
        let size = match length {
            Some(length) => length,
            None => {
                usize::from_str_radix(read_line(stream, &mut line).await?, 16).map_err(io::Error::other)?
            }
        };
        let start = reply.body.len();
        reply.body.resize(start + size, 0);
        stream.read_exact(&mut reply.body[start..]).await?;
        if length.is_none() {
            read_line(stream, &mut line).await?;
        }
        if length.is_some() || size == 0 {
            return Ok((reply, stays_open));
        }
    }
}

/// Without its line break.
pub async fn read_line<'a>(stream: &mut BufReader<TcpStream>, line: &'a mut String) -> io::Result<&'a str> {
    line.clear();
    match stream.read_line(line).await? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end()),
    }
}
