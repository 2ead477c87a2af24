//! A SOCKS5 proxy that leads to one loopback server, whatever name it is asked for.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

/// Serves until dropped.
pub struct SocksProxy {
    /// With the scheme that leaves it to the proxy to resolve names.
    pub url: String,
    accepting: JoinHandle<()>,
}

impl SocksProxy {
    pub async fn to_port(port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("socks5h://{}", listener.local_addr()?);
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(tunnel(client, port));
            }
        });
        Ok(Self { url, accepting })
    }
}

impl Drop for SocksProxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

/// RFC 1928, with no authentication.
async fn tunnel(mut client: TcpStream, port: u16) -> io::Result<(u64, u64)> {
    let [_version, methods] = client.read_u16().await?.to_be_bytes();
    client.read_exact(&mut vec![0; methods.into()]).await?;
    client.write_all(&[5, 0]).await?;
    let address_length = match client.read_u32().await?.to_be_bytes() {
        [5, 1, 0, 1] => 4,
        [5, 1, 0, 3] => client.read_u8().await?,
        _ => return Err(io::Error::other("not a CONNECT to a name or an IPv4 address")),
    };
    client.read_exact(&mut vec![0; usize::from(address_length) + 2]).await?;
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await
}
