//! The server's loop: connections by ID, and their timers.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use anyhow::{Context, Result};
use peer_contract::{Case, Settings};
use quiche::{Config, ConnectionId, Header, RecvInfo, RetryConnectionIds, Type};
use slab::Slab;

use crate::responses::Responses;
use crate::socket::{DATAGRAM, Inbox, Socket};
use crate::{Connection, ID_LENGTH, add_logs, config, issue_ids, random_id, text};

pub fn run(settings: &'static Settings) -> Result<()> {
    let mut config = config(settings, quiche::PROTOCOL_VERSION)?;
    config.load_cert_chain_from_pem_file(text(&settings.chain())?)?;
    config.load_priv_key_from_pem_file(text(&settings.key())?)?;
    let mut server = Server {
        settings,
        config,
        socket: Socket::new(peer_contract::listen(settings)?)?,
        clients: Slab::new(),
        by_id: HashMap::new(),
        timers: BTreeSet::new(),
        retries: HashMap::new(),
    };
    let (mut inbox, mut touched) = (Inbox::new(), Vec::new());
    loop {
        let deadline = server.timers.first().map(|&(at, _)| at);
        for (datagram, info) in server.socket.receive(&mut inbox, deadline)? {
            match server.take_in(datagram, info) {
                Ok(key) => touched.extend(key),
                Err(error) => eprintln!("{}: {error:#}", info.from),
            }
        }
        let now = Instant::now();
        let due = server.timers.iter().take_while(|&&(at, _)| at <= now);
        touched.extend(due.map(|&(_, key)| key));
        touched.sort_unstable();
        touched.dedup();
        touched.drain(..).for_each(|key| server.service(key, now));
    }
}

struct Server {
    settings: &'static Settings,
    config: Config,
    socket: Socket,
    clients: Slab<Client>,
    by_id: HashMap<ConnectionId<'static>, usize>,
    timers: BTreeSet<(Instant, usize)>,
    /// The original destination ID behind each ID that a Retry gave out.
    retries: HashMap<ConnectionId<'static>, ConnectionId<'static>>,
}

struct Client {
    connection: Connection,
    responses: Responses,
    ids: Vec<ConnectionId<'static>>,
    timer: Option<Instant>,
}

impl Server {
    /// Returns the key of the connection that took the datagram.
    fn take_in(&mut self, datagram: &mut [u8], info: RecvInfo) -> Result<Option<usize>> {
        let full_size = datagram.len() >= quiche::MIN_CLIENT_INITIAL_LEN;
        let header = Header::from_slice(datagram, ID_LENGTH)?;
        let key = match self.by_id.get(&header.dcid) {
            Some(&key) => Some(key),
            None if full_size && header.ty != Type::Short => self.admit(&header, info)?,
            None => None,
        };
        if let Some(key) = key {
            // A fatal error has made quiche queue a close, which must still be sent.
            if let Err(error) = self.clients[key].connection.recv(datagram, info) {
                eprintln!("{}: {error}", info.from);
            }
        }
        Ok(key)
    }

    fn admit(&mut self, header: &Header, info: RecvInfo) -> Result<Option<usize>> {
        let (id, mut out) = (random_id(), [0; DATAGRAM]);
        let (source, destination) = (&header.scid, &header.dcid);
        if !quiche::version_is_supported(header.version) {
            let length = quiche::negotiate_version(source, destination, &mut out)?;
            self.socket.send(&out[..length], length, info.from);
            return Ok(None);
        }
        if header.ty != Type::Initial {
            return Ok(None);
        }
        let config = &mut self.config;
        let mut connection = if self.settings.case != Case::Retry {
            quiche::accept_with_buf_factory(&id, None, info.to, info.from, config)?
        } else if header.token.as_deref() == Some(destination) {
            let original = self.retries.get(destination).context("a stale token")?;
            let ids = RetryConnectionIds {
                original_destination_cid: original,
                retry_source_cid: destination,
            };
            quiche::accept_with_retry(&id, ids, info.to, info.from, config)?
        } else {
            // The new ID is the token too: only a client at this address can learn it.
            let length = quiche::retry(source, destination, &id, &id, header.version, &mut out)?;
            self.socket.send(&out[..length], length, info.from);
            self.retries.insert(id, destination.to_vec().into());
            return Ok(None);
        };
        add_logs(self.settings, &mut connection)?;
        let ids = vec![id, destination.to_vec().into()];
        let key = self.clients.vacant_key();
        self.by_id.extend(ids.iter().map(|id| (id.clone(), key)));
        Ok(Some(self.clients.insert(Client {
            connection,
            responses: Responses::new(self.settings),
            ids,
            timer: None,
        })))
    }

    fn service(&mut self, key: usize, now: Instant) {
        let client = &mut self.clients[key];
        let connection = &mut client.connection;
        if connection.timeout_instant().is_some_and(|at| at <= now) {
            connection.on_timeout();
        }
        for id in issue_ids(connection) {
            self.by_id.insert(id.clone(), key);
            client.ids.push(id);
        }
        let next_burst = client.responses.advance(connection, now);
        let next_burst = next_burst.unwrap_or_else(|error| {
            eprintln!("{error:#}");
            let _ = connection.close(false, INTERNAL_ERROR, b"");
            None
        });
        self.socket.flush(connection);

        if let Some(at) = client.timer.take() {
            self.timers.remove(&(at, key));
        }
        if connection.is_closed() {
            let reasons = (connection.local_error(), connection.peer_error());
            eprintln!("closed: {reasons:?}");
            for id in self.clients.remove(key).ids {
                self.by_id.remove(&id);
            }
        } else {
            let deadlines = [next_burst, connection.timeout_instant()];
            client.timer = deadlines.into_iter().flatten().min();
            self.timers.extend(client.timer.map(|at| (at, key)));
        }
    }
}

const INTERNAL_ERROR: u64 = 1;
