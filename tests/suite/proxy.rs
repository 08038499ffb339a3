//! A loopback proxy in front of a test server, which can lose a reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use url::Url;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The connection ends once the server has answered.
    Cut,
    /// The connection stays open and says nothing more.
    Silence,
}

#[derive(Clone)]
pub struct Proxy {
    pub url: String,
    armed: Arc<Mutex<Option<(&'static str, Fault)>>>,
    requests: Arc<AtomicU32>,
}

impl Proxy {
    pub async fn to(server: &str) -> anyhow::Result<Self> {
        let (mut url, listener) = (Url::parse(server)?, TcpListener::bind("127.0.0.1:0").await?);
        let default_port = if url.scheme().starts_with("postgres") { 5432 } else { 3306 };
        let server = url.socket_addrs(|| Some(default_port))?;
        url.set_host(Some("127.0.0.1"))?;
        url.set_port(Some(listener.local_addr()?.port())).unwrap();
        // It must read what goes by. The last of an option's values is the one that counts.
        url.query_pairs_mut().append_pair("sslmode", "disable");
        let proxy = Self { url: url.into(), armed: Arc::default(), requests: Arc::default() };
        let serving = proxy.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(serving.clone().relay(client, TcpStream::connect(&server[..]).await.unwrap()));
            }
        });
        Ok(proxy)
    }

    /// Loses the reply to the next request that has these words in it.
    pub async fn lose_reply_to(&self, words: &'static str, fault: Fault) {
        *self.armed.lock().await = Some((words, fault));
    }

    /// How many times a client has written to the server.
    pub fn requests(&self) -> u32 {
        self.requests.load(SeqCst)
    }

    async fn relay(self, mut client: TcpStream, mut server: TcpStream) -> std::io::Result<()> {
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut request, mut reply, mut fault) = (vec![0; 1 << 16], vec![0; 1 << 16], None);
        loop {
            tokio::select! {
                read = client.read(&mut request) => {
                    let request = &request[..read?];
                    if request.is_empty() {
                        return Ok(());
                    }
                    self.requests.fetch_add(1, SeqCst);
                    let seen = |(words, _): &mut (&str, Fault)| request.windows(words.len()).any(|w| w == words.as_bytes());
                    fault = fault.or(self.armed.lock().await.take_if(seen).map(|(_, fault)| fault));
                    server.write_all(request).await?;
                }
                read = server.read(&mut reply) => match (read?, fault) {
                    (0, _) | (_, Some(Fault::Cut)) => return Ok(()),
                    (_, Some(Fault::Silence)) => {}
                    (read, None) => client.write_all(&reply[..read]).await?,
                },
            }
        }
    }
}
