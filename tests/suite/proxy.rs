//! A loopback proxy in front of test servers, which can lose a request or a reply, delay a request, and count.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use url::Url;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The connection ends, and the server never has the request.
    CutBefore,
    /// The connection ends as soon as the server has the request.
    CutDuring,
    /// The connection ends once the server has answered.
    Cut,
    /// The server has the request, and from then on neither side hears anything, not even the other's end.
    Silence,
}

#[derive(Clone, Default)]
pub struct Proxy {
    pub url: String,
    armed: Arc<Mutex<Option<Armed>>>,
    hold: Arc<Mutex<Option<Hold>>>,
    requests: Arc<AtomicU32>,
    bytes: Arc<AtomicUsize>,
    in_requests: Arc<Mutex<Vec<Counter>>>,
    in_replies: Arc<Mutex<Vec<Counter>>>,
}

struct Armed {
    words: &'static str,
    /// How many requests with those words go by first.
    spared: usize,
    fault: Fault,
}

/// Counts the messages that have some bytes in them.
#[derive(Clone)]
pub struct Counter {
    sought: &'static [u8],
    count: Arc<AtomicU32>,
}

/// A request that the network is slow to deliver. It arrives even if its client has gone by then.
pub struct Delay {
    caught: oneshot::Receiver<()>,
    release: oneshot::Sender<()>,
    answered: oneshot::Receiver<()>,
}

/// The relay's side of a [`Delay`]. Each signal is given by dropping its sender.
struct Hold {
    words: &'static str,
    caught: oneshot::Sender<()>,
    released: oneshot::Receiver<()>,
    answered: oneshot::Sender<()>,
}

impl Counter {
    fn among(counters: &Mutex<Vec<Self>>, sought: &'static [u8]) -> Self {
        let counter = Self { sought, count: Arc::default() };
        counters.lock().unwrap().push(counter.clone());
        counter
    }

    fn look_at(&self, message: &[u8]) {
        if message.windows(self.sought.len()).any(|bytes| bytes == self.sought) {
            self.count.fetch_add(1, SeqCst);
        }
    }

    pub fn get(&self) -> u32 {
        self.count.load(SeqCst)
    }
}

impl Delay {
    /// Waits until the request has been sent.
    pub async fn caught(&mut self) {
        let _ = (&mut self.caught).await;
    }

    /// Lets the request go on, and waits until the server has dealt with it.
    pub async fn deliver(self) {
        drop(self.release);
        let _ = self.answered.await;
    }
}

fn has_words(request: &[u8], words: &str) -> bool {
    // PostgreSQL's `BEGIN` has `COMMITTED` in it.
    let ends = |at: usize| request.get(at + words.len()) != Some(&b'T');
    (0..request.len()).any(|at| request[at..].starts_with(words.as_bytes()) && ends(at))
}

impl Proxy {
    pub const COMMIT: &str = "COMMIT";

    pub async fn to(server: &str) -> anyhow::Result<Self> {
        Self::across(&[server], |_| async {}).await
    }

    /// Deals connections out among the servers, as a load balancer does. Each waits until its server is `ready`.
    pub async fn across<F: Future<Output = ()> + Send + 'static>(
        servers: &[&str],
        ready: impl Fn(usize) -> F + Send + 'static,
    ) -> anyhow::Result<Self> {
        let (mut url, listener) = (Url::parse(servers[0])?, TcpListener::bind("127.0.0.1:0").await?);
        let default_port = if url.scheme().starts_with("postgres") { 5432 } else { 3306 };
        let address = |server: &&str| Ok(Url::parse(server)?.socket_addrs(|| Some(default_port))?);
        let servers = servers.iter().map(address).collect::<anyhow::Result<Vec<_>>>()?;
        url.set_host(Some("127.0.0.1"))?;
        url.set_port(Some(listener.local_addr()?.port())).unwrap();
        // It must read what goes by.
        let others: Vec<_> =
            url.query_pairs().into_owned().filter(|(name, _)| !name.starts_with("ssl")).collect();
        url.query_pairs_mut().clear().extend_pairs(others).append_pair("sslmode", "disable");
        let proxy = Self { url: url.into(), ..Self::default() };
        let serving = proxy.clone();
        tokio::spawn(async move {
            for (number, server) in servers.iter().enumerate().cycle() {
                let Ok((client, _)) = listener.accept().await else { return };
                let (ready, relay) = (ready(number), serving.clone().relay(client, server.clone()));
                tokio::spawn(async move {
                    ready.await;
                    relay.await
                });
            }
        });
        Ok(proxy)
    }

    /// Sets a fault for the next request that has these words in it, whole.
    pub fn arm(&self, words: &'static str, fault: Fault) {
        *self.armed.lock().unwrap() = Some(Armed { words, spared: 0, fault });
    }

    /// Sets a fault for the request after the next so many.
    pub fn arm_after(&self, spared: usize, fault: Fault) {
        *self.armed.lock().unwrap() = Some(Armed { words: "", spared, fault });
    }

    pub fn is_armed(&self) -> bool {
        self.armed.lock().unwrap().is_some()
    }

    /// How many times a client has written to the server.
    pub fn requests(&self) -> u32 {
        self.requests.load(SeqCst)
    }

    /// How much clients have written to the server.
    pub fn bytes_sent(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    /// Counts the requests from now on that have this text in them.
    pub fn count_requests_with(&self, text: &'static str) -> Counter {
        Counter::among(&self.in_requests, text.as_bytes())
    }

    /// Counts the deadlocks that the server reports from now on, whether or not a caller hears of them.
    pub fn count_deadlocks(&self) -> Counter {
        // The code field of PostgreSQL's error, and the head of MySQL's error 1213.
        let error: &[u8] =
            if self.url.starts_with("postgres") { b"\0C40P01\0" } else { b"\xff\xbd\x04#40001" };
        Counter::among(&self.in_replies, error)
    }

    /// Holds back the next request that has these words in it, whole.
    pub fn delay(&self, words: &'static str) -> Delay {
        let (caught, is_caught) = oneshot::channel();
        let (release, released) = oneshot::channel();
        let (answered, is_answered) = oneshot::channel();
        *self.hold.lock().unwrap() = Some(Hold { words, caught, released, answered });
        Delay { caught: is_caught, release, answered: is_answered }
    }

    fn count(&self, request: &[u8]) {
        self.requests.fetch_add(1, SeqCst);
        self.bytes.fetch_add(request.len(), SeqCst);
        self.in_requests.lock().unwrap().iter().for_each(|counter| counter.look_at(request));
    }

    fn fault_for(&self, request: &[u8]) -> Option<Fault> {
        let strikes = |armed: &mut Armed| {
            has_words(request, armed.words)
                && armed.spared.checked_sub(1).map(|left| armed.spared = left).is_none()
        };
        self.armed.lock().unwrap().take_if(strikes).map(|armed| armed.fault)
    }

    /// If the request is to be delayed, waits for its release, and gives what to drop once it is answered.
    async fn hold_back(&self, request: &[u8]) -> Option<oneshot::Sender<()>> {
        let hold = self.hold.lock().unwrap().take_if(|hold| has_words(request, hold.words))?;
        drop(hold.caught);
        let _ = hold.released.await;
        Some(hold.answered)
    }

    async fn relay(self, mut client: TcpStream, server: Vec<SocketAddr>) -> std::io::Result<()> {
        let mut server = TcpStream::connect(&server[..]).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut request, mut reply, mut fault) = (vec![0; 1 << 16], vec![0; 1 << 16], None);
        let mut delayed = None;
        loop {
            tokio::select! {
                read = client.read(&mut request) => {
                    let request = &request[..read.unwrap_or(0)];
                    if request.is_empty() {
                        if delayed.is_some() {
                            server.shutdown().await?;
                            server.read_to_end(&mut Vec::new()).await?;
                        }
                        return Ok(());
                    }
                    self.count(request);
                    if let Some(answered) = self.hold_back(request).await {
                        delayed = Some(answered);
                    }
                    fault = fault.or_else(|| self.fault_for(request));
                    if fault != Some(Fault::CutBefore) {
                        server.write_all(request).await?;
                    }
                    match fault {
                        Some(Fault::CutBefore | Fault::CutDuring) => return Ok(()),
                        Some(Fault::Silence) => std::future::pending().await,
                        _ => {}
                    }
                }
                read = server.read(&mut reply) => match (read?, fault) {
                    (0, _) | (_, Some(_)) => return Ok(()),
                    (read, None) => {
                        delayed = None;
                        self.in_replies.lock().unwrap().iter().for_each(|counter| counter.look_at(&reply[..read]));
                        client.write_all(&reply[..read]).await?;
                    }
                },
            }
        }
    }
}
