//! A network on loopback: a proxy that holds every chunk for half a round trip each way.
//!
//! Tokio's timers tick once a millisecond, which is too coarse. So it is one thread, with a timer of the kernel's.

use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

const ROUND_TRIP: Duration = Duration::from_millis(1);

const LISTENER: u64 = 0;
const TIMER: u64 = 1;
/// How soon to write again to a socket that was full.
const FULL_PAUSE: Duration = Duration::from_micros(50);

struct Proxy {
    server: SocketAddr,
    listener: TcpListener,
    epoll: OwnedFd,
    timer: OwnedFd,
    /// A client's has an even number, and its server's the next.
    sockets: HashMap<u64, TcpStream>,
    next_number: u64,
    /// The delay is the same for all, so the first is the next that is due.
    in_transit: VecDeque<Chunk>,
}

struct Chunk {
    due: Instant,
    to: u64,
    /// Empty for the end of the connection.
    bytes: Vec<u8>,
}

/// Gives the port to connect to. The proxy lasts as long as the process.
pub fn proxy_to(server: SocketAddr) -> Result<u16> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
    epoll::add(&epoll, &listener, EventData::new_u64(LISTENER), EventFlags::IN)?;
    epoll::add(&epoll, &timer, EventData::new_u64(TIMER), EventFlags::IN | EventFlags::ET)?;
    let proxy = Proxy {
        server,
        listener,
        epoll,
        timer,
        sockets: HashMap::new(),
        next_number: 2,
        in_transit: VecDeque::new(),
    };
    std::thread::spawn(|| proxy.run().inspect_err(|error| eprintln!("the proxy failed: {error}")));
    Ok(port)
}

impl Proxy {
    fn run(mut self) -> Result<()> {
        let mut events = [const { MaybeUninit::uninit() }; 256];
        let mut buffer = vec![0; 1 << 16];
        let mut alarm = None;
        loop {
            let ready = rustix::io::retry_on_intr(|| {
                epoll::wait(&self.epoll, &mut events, None).map(|(ready, _)| ready.to_vec())
            })?;
            for event in ready {
                match event.data.u64() {
                    LISTENER => self.accept()?,
                    TIMER => {}
                    number => self.receive(number, &mut buffer)?,
                }
            }
            self.deliver();
            let next = self.in_transit.front().map(|chunk| chunk.due);
            if let Some(due) = next.filter(|_| next != alarm) {
                self.wake_at(due)?;
                alarm = next;
            }
        }
    }

    fn accept(&mut self) -> Result<()> {
        for socket in [self.listener.accept()?.0, TcpStream::connect(self.server)?] {
            socket.set_nodelay(true)?;
            socket.set_nonblocking(true)?;
            epoll::add(&self.epoll, &socket, EventData::new_u64(self.next_number), EventFlags::IN)?;
            self.sockets.insert(self.next_number, socket);
            self.next_number += 1;
        }
        Ok(())
    }

    fn receive(&mut self, from: u64, buffer: &mut [u8]) -> Result<()> {
        let Some(mut socket) = self.sockets.get(&from) else { return Ok(()) };
        let length = match socket.read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            read => read.unwrap_or(0),
        };
        if length == 0 {
            self.sockets.remove(&from);
        }
        let due = Instant::now() + ROUND_TRIP / 2;
        self.in_transit.push_back(Chunk { due, to: from ^ 1, bytes: buffer[..length].to_vec() });
        Ok(())
    }

    fn deliver(&mut self) {
        while let Some(mut chunk) = self.in_transit.pop_front_if(|chunk| chunk.due <= Instant::now()) {
            let Some(mut socket) = self.sockets.get(&chunk.to) else { continue };
            if chunk.bytes.is_empty() {
                let _ = socket.shutdown(Shutdown::Both);
                continue;
            }
            let written = match socket.write(&chunk.bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                written => written.unwrap_or(chunk.bytes.len()),
            };
            if written < chunk.bytes.len() {
                chunk.bytes.drain(..written);
                self.in_transit.push_front(Chunk { due: Instant::now() + FULL_PAUSE, ..chunk });
            }
        }
    }

    fn wake_at(&self, due: Instant) -> Result<()> {
        // Zero would turn the timer off.
        let left = due.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
        let once = Itimerspec { it_interval: Timespec::default(), it_value: left.try_into()? };
        rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)?;
        Ok(())
    }
}
