//! Many downloads at once, discarded as they arrive.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

use crate::{Client, Host, PATIENCE, Process, Protocol, Server, retry_interrupted};

/// Downloads that run until they end or this is dropped.
pub struct Load {
    _clients: Vec<Process>,
    reader: Option<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
}

impl Load {
    /// Fetches the file `name` on each of `connections` connections.
    ///
    /// One thread reads all plain connections, which leaves the server the most processor time.
    /// The other protocols take a curl or gtlsclient process each.
    pub fn start(
        host: &Host,
        server: &Server,
        protocol: Protocol,
        name: &str,
        connections: usize,
    ) -> Self {
        if protocol == Protocol::Plain {
            return Self::plain(host, server.plain(), name, connections);
        }
        let client = Client::new(host, server, protocol);
        let spawn = |_| Process::spawn(&mut client.command(name, None));
        Self {
            _clients: (0..connections).map(spawn).collect(),
            reader: None,
            stop: Arc::default(),
        }
    }

    /// Plain HTTP/1.1 from any server.
    pub fn plain(host: &Host, server: SocketAddr, name: &str, connections: usize) -> Self {
        let connect = |_| {
            let mut stream = TcpStream::connect_timeout(&server, PATIENCE).unwrap();
            let request = format!("GET /{name} HTTP/1.1\r\nHost: {server}\r\n\r\n");
            stream.write_all(request.as_bytes()).unwrap();
            stream.set_nonblocking(true).unwrap();
            mio::net::TcpStream::from_std(stream)
        };
        let stop = Arc::new(AtomicBool::new(false));
        let (poll, stopped) = (Poll::new().unwrap(), stop.clone());
        let streams = host.enter(|| (0..connections).map(connect).collect());
        Self {
            _clients: Vec::new(),
            reader: Some(thread::spawn(move || discard(poll, streams, &stopped))),
            stop,
        }
    }
}

/// Downloads `name` as a client that empties its socket only every 2 ms, so that its acknowledgements
/// come in clumps. Returns the bits a second over `span`, after a second to start.
pub fn read_in_clumps(host: &Host, server: SocketAddr, name: &str, span: Duration) -> f64 {
    let mut stream = host.enter(|| TcpStream::connect_timeout(&server, PATIENCE).unwrap());
    write!(stream, "GET /{name} HTTP/1.1\r\nHost: {server}\r\n\r\n").unwrap();
    stream.set_nonblocking(true).unwrap();
    let mut buffer = vec![0; 1 << 20];
    let mut read_for = |span| {
        let (start, mut bytes) = (Instant::now(), 0);
        while start.elapsed() < span {
            thread::sleep(Duration::from_millis(2));
            while let Ok(length @ 1..) = stream.read(&mut buffer) {
                bytes += length;
            }
        }
        bytes as f64 * 8.0 / start.elapsed().as_secs_f64()
    };
    read_for(Duration::from_secs(1));
    read_for(span)
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        if let Some(reader) = self.reader.take() {
            let _ = reader.join();
        }
    }
}

fn discard(mut poll: Poll, mut streams: Vec<mio::net::TcpStream>, stop: &AtomicBool) {
    for (index, stream) in streams.iter_mut().enumerate() {
        let registry = poll.registry();
        registry
            .register(stream, Token(index), Interest::READABLE)
            .unwrap();
    }
    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; 1 << 18]);
    while !stop.load(Ordering::Relaxed) {
        retry_interrupted(|| poll.poll(&mut events, Some(Duration::from_millis(50)))).unwrap();
        for event in &events {
            // A short read has emptied the socket. A failed connection shows in the capture.
            let stream = &mut streams[event.token().0];
            while stream.read(&mut buffer).is_ok_and(|n| n == buffer.len()) {}
        }
        // Over veth the sender pays for waking this thread, which no real server does for its
        // clients. A crowd's bursts are small, and can wait.
        if streams.len() >= 100 && events.iter().count() < events.capacity() {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
