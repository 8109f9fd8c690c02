//! s2n-quic on tokio, with s2n-tls. That cannot put ChaCha20 first, so rustls takes that case.

mod adapter;
mod tls;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use peer_contract::{Case, Role, Settings, http, socket_towards};
use rustls::crypto::aws_lc_rs::default_provider;
use s2n_quic::client::Connect;
use s2n_quic::provider::limits::Limits;
use s2n_quic::provider::tls::{Provider, rustls as with_rustls};
use s2n_quic::provider::{endpoint_limits, io};
use s2n_quic::{Client, Server};

use adapter::Connection;

fn main() -> ExitCode {
    peer_contract::main(lacks, |settings| http::block_on(run(settings)))
}

/// It has no 0-RTT, and no call to update keys, to change address or to offer another version.
fn lacks(role: Role, case: Case) -> bool {
    match case {
        Case::ZeroRtt => true,
        Case::KeyUpdate | Case::Migration | Case::VersionNegotiation => role == Role::Client,
        _ => false,
    }
}

async fn run(settings: &'static Settings) -> Result<()> {
    match (settings.role, settings.case) {
        (Role::Server, Case::ChaCha20) => {
            let tls = peer_contract::tls::server(settings, default_provider())?;
            server(settings, with_rustls::Server::from(tls)).await
        }
        (Role::Client, Case::ChaCha20) => {
            let tls = peer_contract::tls::client(settings, default_provider())?;
            client(settings, with_rustls::Client::from(tls)).await
        }
        (Role::Server, _) => server(settings, tls::server(settings)?).await,
        (Role::Client, _) => client(settings, tls::client(settings)?).await,
    }
}

async fn server(settings: &'static Settings, tls: impl Provider) -> Result<()> {
    let mut admission = endpoint_limits::Default::builder();
    if settings.case == Case::Retry {
        admission = admission.with_inflight_handshake_limit(0)?;
    }
    let socket = peer_contract::listen(settings)?;
    let mut server = Server::builder()
        .with_tls(tls)?
        .with_io(io::Default::builder().with_rx_socket(socket)?.build()?)?
        .with_endpoint_limits(admission.build()?)?
        .with_limits(limits()?)?
        .start()?;
    while let Some(connection) = server.accept().await {
        http::spawn(async move {
            let protocol = connection.application_protocol()?;
            http::serve(settings, Connection::new(connection), &protocol).await
        });
    }
    Ok(())
}

async fn client(settings: &Settings, tls: impl Provider) -> Result<()> {
    let (name, address) = settings.server()?;
    let socket = socket_towards(address)?;
    let mut client = Client::builder()
        .with_tls(tls)?
        .with_io(io::Default::builder().with_rx_socket(socket)?.build()?)?
        .with_limits(limits()?)?
        .start()?;
    for (index, requests) in settings.connections().into_iter().enumerate() {
        let target = Connect::new(address).with_server_name(name);
        let connection = client.connect(target).await?;
        let handle = connection.handle();
        http::fetch(settings, Connection::new(connection), requests, || Ok(())).await?;
        if settings.resumes() && index == 0 {
            tls::wait_for_ticket().await?;
        }
        handle.close(0u8.into());
    }
    Ok(client.wait_idle().await?)
}

/// The default of 10 s is too short for a handshake under heavy loss.
fn limits() -> Result<Limits> {
    Ok(Limits::new().with_max_handshake_duration(Duration::from_secs(60))?)
}
