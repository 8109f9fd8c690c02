//! The requests of one connection, and the files that answer them.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use peer_contract::{Body, H3, Request, Settings};
use quiche::h3::{self, Event, Header, NameValue};

use crate::Connection;

pub struct Responses {
    settings: &'static Settings,
    http3: Option<h3::Connection>,
    /// HTTP/0.9 requests that have yet to end, by stream.
    lines: HashMap<u64, Vec<u8>>,
    open: Vec<Response>,
}

struct Response {
    stream: u64,
    /// HTTP/3's header, until it is sent.
    head: Option<Vec<Header>>,
    body: Option<Body>,
    /// Taken from the body, and not yet by quiche.
    chunk: Bytes,
    due: Instant,
}

impl Responses {
    pub fn new(settings: &'static Settings) -> Self {
        Self {
            settings,
            http3: None,
            lines: HashMap::new(),
            open: Vec::new(),
        }
    }

    /// Reads requests and writes what is due. Returns when more will be.
    pub fn advance(&mut self, quic: &mut Connection, now: Instant) -> Result<Option<Instant>> {
        if !quic.is_established() && !quic.is_in_early_data() || quic.is_draining() {
            return Ok(None);
        }
        match quic.application_proto() {
            H3 => self.read_h3(quic, now)?,
            _ => self.read_hq(quic, now)?,
        }
        self.open.retain_mut(|response| {
            let finished = response.write(self.settings, quic, self.http3.as_mut(), now);
            !finished.unwrap_or_else(|error| {
                eprintln!("stream {}: {error:#}", response.stream);
                true
            })
        });
        let times = self.open.iter().map(|response| response.due);
        Ok(times.filter(|&due| due > now).min())
    }

    fn read_h3(&mut self, quic: &mut Connection, now: Instant) -> Result<()> {
        let http3 = match &mut self.http3 {
            Some(http3) => http3,
            none => none.insert(h3::Connection::with_transport(quic, &h3::Config::new()?)?),
        };
        loop {
            let (stream, fields) = match http3.poll(quic) {
                Ok((stream, Event::Headers { list, .. })) => (stream, list),
                Ok(_) => continue,
                Err(h3::Error::Done) => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            let path = fields.iter().find(|field| field.name() == b":path");
            let path = str::from_utf8(path.map_or(b"", |field| field.value()))?;
            let body = Body::open(self.settings, path).ok();
            let length = body.as_ref().map_or(0, Body::remaining).to_string();
            let head = vec![
                Header::new(b":status", if body.is_some() { b"200" } else { b"404" }),
                Header::new(b"content-length", length.as_bytes()),
            ];
            self.open.push(Response::new(stream, Some(head), body, now));
        }
    }

    fn read_hq(&mut self, quic: &mut Connection, now: Instant) -> Result<()> {
        let mut buffer = [0; 1024];
        for stream in quic.readable() {
            while let Ok((length, ended)) = quic.stream_recv(stream, &mut buffer) {
                let line = self.lines.entry(stream).or_default();
                line.extend_from_slice(&buffer[..length]);
                if ended {
                    let body = Body::open(self.settings, Request::path_in(line)?)?;
                    self.lines.remove(&stream);
                    self.open.push(Response::new(stream, None, Some(body), now));
                    break;
                }
            }
        }
        Ok(())
    }
}

impl Response {
    fn new(stream: u64, head: Option<Vec<Header>>, body: Option<Body>, due: Instant) -> Self {
        Self {
            stream,
            head,
            body,
            chunk: Bytes::new(),
            due,
        }
    }

    /// Writes until the timer or a window stops it. Returns whether the response has ended.
    fn write(
        &mut self,
        settings: &Settings,
        quic: &mut Connection,
        mut http3: Option<&mut h3::Connection>,
        now: Instant,
    ) -> Result<bool> {
        if let (Some(http3), Some(head)) = (&mut http3, &self.head) {
            match http3.send_response(quic, self.stream, head, self.body.is_none()) {
                Err(h3::Error::StreamBlocked) => return Ok(false),
                sent => sent?,
            }
            self.head = None;
        }
        let Some(body) = &mut self.body else {
            return Ok(true);
        };
        loop {
            if self.chunk.is_empty() {
                if self.due > now {
                    return Ok(false);
                }
                self.chunk = body.take(settings.pace.map_or(usize::MAX, |pace| pace.burst))?;
                self.due += settings.pace.map(|pace| pace.period).unwrap_or_default();
            }
            let (last, mut offered) = (body.remaining() == 0, self.chunk.clone());
            let written = match &mut http3 {
                Some(http3) => http3.send_body_zc(quic, self.stream, &mut offered, last),
                None => match quic.stream_send_zc(self.stream, offered, last) {
                    Ok((written, _)) => Ok(written),
                    Err(error) => Err(error.into()),
                },
            };
            self.chunk = match written {
                Err(h3::Error::Done) => return Ok(false),
                written => self.chunk.slice(written?..),
            };
            if last || !self.chunk.is_empty() {
                return Ok(self.chunk.is_empty());
            }
        }
    }
}
