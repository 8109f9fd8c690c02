//! The client: one connection after another.

use std::collections::HashMap;
use std::mem;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use peer_contract::{Case, Download, MIDWAY, RESERVED_VERSION, Request, Settings, socket_towards};
use quiche::h3::{self, Event, Header, NameValue};
use quiche::{ConnectionId, RecvInfo};

use crate::socket::{Inbox, Socket};
use crate::{Connection, add_logs, config, issue_ids, random_id, text};

pub fn run(settings: &Settings) -> Result<()> {
    let (name, address) = settings.server()?;
    let version = match settings.case {
        Case::VersionNegotiation => RESERVED_VERSION,
        _ => quiche::PROTOCOL_VERSION,
    };
    let mut config = config(settings, version)?;
    // quiche checks a name only against DNS names, and SNI may not hold an address.
    let name = Some(name).filter(|name| name.parse::<std::net::IpAddr>().is_err());
    config.verify_peer(settings.authority().is_some());
    if let Some(path) = settings.authority() {
        config.load_verify_locations_from_file(text(&path)?)?;
    }

    let (mut inbox, mut ticket) = (Inbox::new(), None::<Vec<u8>>);
    for requests in settings.connections() {
        let mut socket = Socket::new(socket_towards(address)?)?;
        let (id, local) = (random_id(), socket.local);
        let mut quic = quiche::connect_with_buffer_factory(name, &id, local, address, &mut config)?;
        add_logs(settings, &mut quic)?;
        if let Some(ticket) = &ticket {
            quic.set_session(ticket)?;
        }
        let wants_ticket = settings.resumes() && ticket.is_none();
        let mut must_move = settings.case == Case::Migration;
        let mut former = None;
        let mut downloads = Downloads::new(settings, requests);
        // The first flight makes the keys for 0-RTT.
        socket.flush(&mut quic);
        loop {
            // quiche can send nothing more once an ID is retired whose first announcement was lost.
            if settings.case != Case::MultiConnect {
                issue_ids(&mut quic);
            }
            if quic.is_established() || quic.is_in_early_data() {
                downloads.advance(&mut quic)?;
            }
            if must_move && downloads.received >= MIDWAY && quic.available_dcids() > 0 {
                let fresh = Socket::new(socket_towards(address)?)?;
                former = Some(mem::replace(&mut socket, fresh));
                quic.migrate_source(socket.local)?;
                must_move = false;
            }
            let waits = wants_ticket && quic.session().is_none();
            if quic.is_established() && downloads.are_done() && !waits {
                break;
            }
            socket.flush(&mut quic);
            if quic.is_closed() || quic.is_draining() {
                let (ours, theirs) = (quic.local_error(), quic.peer_error());
                bail!("closed early: by us {ours:?}, by the server {theirs:?}");
            }
            // What was under way during a migration still comes to the former port. quiche takes it
            // as the new path's, since it fails on what a server may still ask of the old one.
            let (to, has_moved) = (socket.local, former.is_some());
            let leftovers = former.as_mut().map(|it| (it, Some(Instant::now())));
            let current = (&mut socket, quic.timeout_instant());
            for (socket, deadline) in [current].into_iter().chain(leftovers) {
                for (datagram, info) in socket.receive(&mut inbox, deadline)? {
                    // quiche takes an ID that has just been retired for a violation.
                    let is_to = |id: &ConnectionId<'_>| datagram[1..].starts_with(id);
                    if has_moved && !quic.source_ids().any(is_to) {
                        continue;
                    }
                    if let Err(error) = quic.recv(datagram, RecvInfo { to, ..info }) {
                        eprintln!("a datagram was refused: {error}");
                    }
                }
            }
            quic.on_timeout();
        }
        ensure!(!must_move, "it could not migrate");
        ensure!(ticket.is_none() || quic.is_resumed(), "it did not resume");
        if wants_ticket {
            ticket = quic.session().map(Vec::from);
        }
        let code = downloads.http3.map_or(0, |_| H3_NO_ERROR);
        socket.flush(&mut quic);
        quic.close(true, code, b"")?;
        socket.flush(&mut quic);
    }
    Ok(())
}

struct Downloads<'a> {
    settings: &'a Settings,
    http3: Option<h3::Connection>,
    unsent: &'a [Request],
    next_stream: u64,
    open: HashMap<u64, Download>,
    received: usize,
    buffer: Vec<u8>,
}

impl<'a> Downloads<'a> {
    fn new(settings: &'a Settings, unsent: &'a [Request]) -> Self {
        Self {
            settings,
            http3: None,
            unsent,
            next_stream: 0,
            open: HashMap::new(),
            received: 0,
            buffer: vec![0; 1 << 16],
        }
    }

    fn are_done(&self) -> bool {
        self.unsent.is_empty() && self.open.is_empty()
    }

    fn advance(&mut self, quic: &mut Connection) -> Result<()> {
        if self.settings.case == Case::Http3 && self.http3.is_none() {
            self.http3 = Some(h3::Connection::with_transport(quic, &h3::Config::new()?)?);
        }
        while let [request, rest @ ..] = self.unsent
            && self.send(quic, request)?
        {
            let download = Download::create(self.settings, request)?;
            self.open.insert(self.next_stream, download);
            (self.unsent, self.next_stream) = (rest, self.next_stream + 4);
        }
        match self.http3 {
            Some(_) => self.read_h3(quic),
            None => self.read_hq(quic),
        }
    }

    /// Returns whether there was room for the request.
    fn send(&mut self, quic: &mut Connection, request: &Request) -> Result<bool> {
        let Some(http3) = &mut self.http3 else {
            // An empty write opens the stream, whose room can then be asked for.
            let line = request.line();
            match quic.stream_send(self.next_stream, b"", false) {
                Err(quiche::Error::StreamLimit) => return Ok(false),
                Err(quiche::Error::Done) => {}
                opened => drop(opened?),
            }
            let fits = quic.stream_capacity(self.next_stream)? >= line.len();
            if fits {
                quic.stream_send(self.next_stream, line.as_bytes(), true)?;
            }
            return Ok(fits);
        };
        let authority = request.0.authority().map_or("", |host| host.as_str());
        let head = [
            Header::new(b":method", b"GET"),
            Header::new(b":scheme", b"https"),
            Header::new(b":authority", authority.as_bytes()),
            Header::new(b":path", request.0.path().as_bytes()),
        ];
        match http3.send_request(quic, &head, true) {
            Err(h3::Error::StreamBlocked) => Ok(false),
            Err(h3::Error::TransportError(quiche::Error::StreamLimit)) => Ok(false),
            sent => Ok(sent.map(|_| true)?),
        }
    }

    fn read_hq(&mut self, quic: &mut Connection) -> Result<()> {
        for stream in quic.readable() {
            while quic.stream_readable(stream) {
                let (length, ended) = quic.stream_recv(stream, &mut self.buffer)?;
                self.save(stream, length)?;
                if ended {
                    self.open.remove(&stream);
                }
            }
        }
        Ok(())
    }

    fn read_h3(&mut self, quic: &mut Connection) -> Result<()> {
        while let Some(http3) = &mut self.http3 {
            match http3.poll(quic) {
                Ok((_, Event::Headers { list, .. })) => {
                    let status = list.iter().find(|field| field.name() == b":status");
                    let failure = status.filter(|field| field.value() != b"200");
                    ensure!(failure.is_none(), "the server answered {list:?}");
                }
                Ok((stream, Event::Data)) => {
                    while let Some(http3) = &mut self.http3
                        && let Ok(length) = http3.recv_body(quic, stream, &mut self.buffer)
                    {
                        self.save(stream, length)?;
                    }
                }
                Ok((stream, Event::Finished)) => drop(self.open.remove(&stream)),
                Ok((stream, Event::Reset(code))) => bail!("stream {stream} was reset: {code:#x}"),
                Ok(_) => {}
                Err(h3::Error::Done) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn save(&mut self, stream: u64, length: usize) -> Result<()> {
        self.received += length;
        if let Some(download) = self.open.get_mut(&stream) {
            download.write(&self.buffer[..length])?;
        }
        Ok(())
    }
}

const H3_NO_ERROR: u64 = 0x100;
