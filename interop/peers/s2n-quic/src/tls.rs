//! s2n-tls, with its session tickets.

use std::pin::Pin;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use peer_contract::Settings;
use s2n_quic::provider::tls::s2n_tls::{Client, Server};
use s2n_tls::callbacks::{ConnectionFuture, SessionTicket, SessionTicketCallback};
use s2n_tls::config::ConnectionInitializer;
use s2n_tls::connection::Connection;
use s2n_tls::error::Error;
use tokio::time::{sleep, timeout};

pub fn server(settings: &Settings) -> Result<Server> {
    let mut builder = Server::builder()
        .with_certificate(settings.chain().as_path(), settings.key().as_path())?
        .with_application_protocols(settings.protocols())?
        .with_key_logging()?;
    if settings.resumes() {
        let key: [u8; 16] = rand::random();
        let config = builder.config_mut().enable_session_tickets(true)?;
        config.add_session_ticket_key(b"only", &key, SystemTime::now() - Duration::from_secs(1))?;
    }
    Ok(builder.build()?)
}

pub fn client(settings: &Settings) -> Result<Client> {
    let mut builder = Client::builder()
        .with_application_protocols(settings.protocols())?
        .with_key_logging()?;
    if let Some(path) = settings.authority() {
        builder = builder.with_certificate(path.as_path())?;
    } else {
        // SAFETY: it is unsafe only in that any server is trusted, which is what was asked for.
        unsafe { builder.config_mut().disable_x509_verification() }?;
    }
    if settings.resumes() {
        let config = builder.config_mut().set_session_ticket_callback(Tickets)?;
        config.set_connection_initializer(Tickets)?;
    }
    Ok(builder.build()?)
}

pub async fn wait_for_ticket() -> Result<()> {
    let arrival = async {
        while TICKET.get().is_none() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    let arrival = timeout(Duration::from_secs(10), arrival).await;
    arrival.context("the server sent no ticket")
}

/// Keeps the first ticket, and offers it on later connections.
struct Tickets;

static TICKET: OnceLock<Vec<u8>> = OnceLock::new();

impl SessionTicketCallback for Tickets {
    fn on_session_ticket(&self, _: &mut Connection, ticket: &SessionTicket) {
        let mut bytes = vec![0; ticket.len().unwrap_or_default()];
        if ticket.data(&mut bytes).is_ok() {
            TICKET.get_or_init(|| bytes);
        }
    }
}

impl ConnectionInitializer for Tickets {
    fn initialize_connection(
        &self,
        connection: &mut Connection,
    ) -> Result<Option<Pin<Box<dyn ConnectionFuture>>>, Error> {
        if let Some(ticket) = TICKET.get() {
            connection.set_session_ticket(ticket)?;
        }
        Ok(None)
    }
}
