//! Just enough of an SMTP server to feed the demo's inbox or a drill, so that the real mailer does the sending.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

pub type Receive = Arc<dyn Fn(&[u8]) + Send + Sync>;

const MAX_CONNECTIONS: usize = 64;
const MAX_LINE_BYTES: u64 = 2000;
const MAX_MESSAGE_BYTES: usize = 256 * 1024;
const LINE_DEADLINE: Duration = Duration::from_secs(60);

pub async fn serve(listener: TcpListener, receive: Receive) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let (Ok(slot), Ok((stream, _))) = (slots.clone().acquire_owned().await, listener.accept().await) {
        let receive = receive.clone();
        tokio::spawn(async move { (converse(BufReader::new(stream), &receive).await, slot) });
    }
}

async fn converse(mut stream: BufReader<TcpStream>, receive: &Receive) -> io::Result<()> {
    stream.write_all(b"220 resetd dev inbox\r\n").await?;
    loop {
        let line = read_line(&mut stream).await?.to_ascii_uppercase();
        let reply: &[u8] = match line.get(..4).unwrap_or_default() {
            b"EHLO" => b"250-localhost\r\n250-8BITMIME\r\n250 SMTPUTF8\r\n",
            b"HELO" | b"MAIL" | b"RCPT" | b"RSET" | b"NOOP" => b"250 OK\r\n",
            b"DATA" => {
                stream.write_all(b"354 Go ahead\r\n").await?;
                receive(&read_message(&mut stream).await?);
                b"250 Delivered to the demo inbox\r\n"
            }
            b"QUIT" => return stream.write_all(b"221 Bye\r\n").await,
            _ => b"502 Not implemented\r\n",
        };
        stream.write_all(reply).await?;
    }
}

async fn read_line(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    tokio::time::timeout(LINE_DEADLINE, stream.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)).await??;
    if line.ends_with(b"\n") { Ok(line) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

async fn read_message(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut message = Vec::new();
    while message.len() <= MAX_MESSAGE_BYTES {
        match read_line(stream).await?.as_slice() {
            b".\r\n" => return Ok(message),
            line => message.extend_from_slice(line.strip_prefix(b".").unwrap_or(line)),
        }
    }
    Err(io::ErrorKind::FileTooLarge.into())
}
