//! quinn on tokio, with rustls and ring.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use peer_contract::{Case, RESERVED_VERSION, Role, Settings, http, socket_towards, tls};
use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use quinn::crypto::{self, Session};
use quinn::{
    AckFrequencyConfig, ConnectError, ConnectionError, Endpoint, EndpointConfig, Incoming,
    QlogConfig, TokioRuntime, TransportConfig,
};
use quinn_proto::transport_parameters::TransportParameters;

fn main() -> ExitCode {
    peer_contract::main(
        |_, _| false,
        |settings| match settings.role {
            Role::Server => http::block_on(server(settings)),
            Role::Client => http::block_on(client(settings)),
        },
    )
}

async fn server(settings: &'static Settings) -> Result<()> {
    let tls = tls::server(settings, ring())?;
    let tls = QuicServerConfig::try_from(tls)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport(settings, "server")?);
    let socket = peer_contract::listen(settings)?;
    let runtime = Arc::new(TokioRuntime);
    let endpoint = Endpoint::new(EndpointConfig::default(), Some(config), socket, runtime)?;
    while let Some(incoming) = endpoint.accept().await {
        if settings.case == Case::Retry && !incoming.remote_address_validated() {
            incoming.retry()?;
        } else {
            http::spawn(serve(settings, incoming));
        }
    }
    Ok(())
}

async fn serve(settings: &'static Settings, incoming: Incoming) -> Result<()> {
    let mut connecting = incoming.accept()?;
    let connection = match settings.case {
        Case::ZeroRtt => {
            connecting.handshake_data().await?;
            connecting.into_0rtt().ok().context("no 0.5-RTT")?.0
        }
        // After a HelloRetryRequest, the first hello's data has no protocol yet.
        _ => connecting.await?,
    };
    let hello = connection.handshake_data().context("no hello")?;
    let hello = hello.downcast::<HandshakeData>().ok();
    let protocol = hello.and_then(|hello| hello.protocol).context("no ALPN")?;
    http::serve(settings, h3_quinn::Connection::new(connection), &protocol).await
}

async fn client(settings: &Settings) -> Result<()> {
    let (name, address) = settings.server()?;
    let tls = tls::client(settings, ring())?;
    let tls = QuicClientConfig::try_from(tls)?;
    let mut config = quinn::ClientConfig::new(Arc::new(AnyVersion(Arc::new(tls))));
    let mut versions = EndpointConfig::default();
    if settings.case == Case::VersionNegotiation {
        versions.supported_versions(vec![RESERVED_VERSION]);
        config.version(RESERVED_VERSION);
    }
    let socket = socket_towards(address)?;
    let endpoint = Endpoint::new(versions, None, socket, Arc::new(TokioRuntime))?;

    for (index, requests) in settings.connections().into_iter().enumerate() {
        config.transport_config(transport(settings, &format!("client-{index}"))?);
        let connecting = endpoint.connect_with(config.clone(), address, name)?;
        let (connection, early) = match settings.case {
            Case::VersionNegotiation => match connecting.await {
                Err(ConnectionError::VersionMismatch) => return Ok(()),
                other => bail!("no Version Negotiation: {:?}", other.map(drop)),
            },
            Case::ZeroRtt if index > 0 => {
                let early = connecting.into_0rtt();
                let early = early.map_err(|_| anyhow!("no ticket allows 0-RTT"))?;
                (early.0, Some(early.1))
            }
            _ => (connecting.await?, None),
        };
        let midway = || {
            match settings.case {
                Case::KeyUpdate => connection.force_key_update(),
                Case::Migration => endpoint.rebind(socket_towards(address)?)?,
                _ => {}
            }
            Ok(())
        };
        let streams = h3_quinn::Connection::new(connection.clone());
        http::fetch(settings, streams, requests, midway).await?;
        if let Some(accepted) = early {
            ensure!(accepted.await, "the server refused 0-RTT");
        }
        if settings.resumes() && index == 0 {
            // The file can come a round trip before the ticket, of which quinn gives no sign.
            tokio::time::sleep(2 * connection.rtt() + Duration::from_millis(100)).await;
        }
        connection.close(0u8.into(), b"");
    }
    endpoint.wait_idle().await;
    Ok(())
}

fn transport(settings: &Settings, qlog_name: &str) -> Result<Arc<TransportConfig>> {
    let mut transport = TransportConfig::default();
    if let Some(file) = settings.qlog(qlog_name)? {
        let mut qlog = QlogConfig::default();
        qlog.writer(Box::new(file));
        transport.qlog_stream(qlog.into_stream());
    }
    if let Ok(packets) = std::env::var("ACK_THRESHOLD") {
        let mut acks = AckFrequencyConfig::default();
        acks.ack_eliciting_threshold(packets.parse::<u32>().context("ACK_THRESHOLD")?.into());
        transport.ack_frequency_config(Some(acks));
    }
    Ok(Arc::new(transport))
}

#[expect(
    deprecated,
    reason = "ring is quinn's default, though it is not post-quantum"
)]
fn ring() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Protects any version as version 1, since quinn's TLS refuses a reserved one.
struct AnyVersion(Arc<QuicClientConfig>);

impl crypto::ClientConfig for AnyVersion {
    fn start_session(
        self: Arc<Self>,
        _version: u32,
        name: &str,
        parameters: &TransportParameters,
    ) -> Result<Box<dyn Session>, ConnectError> {
        self.0.clone().start_session(1, name, parameters)
    }
}
