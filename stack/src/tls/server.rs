use std::fmt;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::crypto::ring::Ticketer;
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert, ServerSessionMemoryCache};
use rustls::sign::CertifiedKey;
use rustls::{KeyLogFile, ServerConfig, SupportedProtocolVersion};

use super::error::{Cause, TlsError};
use super::pem::Pem;
use super::{Cipher, algorithms, alpn, provider};

/// A server's certificate and key, and how it negotiates TLS.
///
/// Clones share the certificate and the resumption state, so a client can resume on one core a
/// session that it began on another.
///
/// ```
/// let tls = carousel_net::ServerTls::self_signed(["localhost", "127.0.0.1"])?;
/// let trusting = carousel_net::ClientTls::from_pem(tls.certificate_pem().as_bytes())?;
/// # Ok::<(), carousel_net::TlsError>(())
/// ```
#[derive(Clone)]
pub struct ServerTls {
    identity: Arc<Identity>,
    tcp: Arc<ServerConfig>,
    quic: Arc<ServerConfig>,
    /// QUIC's ticket keys, kept while early data has them out of use.
    quic_tickets: Arc<dyn ProducesTickets>,
}

impl ServerTls {
    /// Reads a certificate chain, the server's own certificate first, and its unencrypted key.
    ///
    /// The two may be the same file. A file may be up to 4 MiB long.
    pub fn from_pem_files(cert: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, TlsError> {
        Self::new(read_pair(cert.as_ref(), key.as_ref())?)
    }

    /// Like [`from_pem_files`](Self::from_pem_files), from memory.
    pub fn from_pem(cert: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        Self::new(pair(
            &Pem::new("the certificate", cert)?,
            &Pem::new("the key", key)?,
        )?)
    }

    /// Makes a new key, and a certificate for these host names and IP addresses that lasts a year.
    pub fn self_signed(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, TlsError> {
        let names = names
            .into_iter()
            .map(|name| name.as_ref().to_owned())
            .collect();
        let (cert, key) = generate(names)
            .map_err(|error| TlsError::new("making a self-signed certificate", error.into()))?;
        Self::from_pem(cert.as_bytes(), key.as_bytes())
    }

    /// Replaces the certificate and key for new connections, in every clone.
    ///
    /// After an error the old pair stays in force.
    pub fn reload_pem_files(
        &self,
        cert: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<(), TlsError> {
        let pair = Arc::new(read_pair(cert.as_ref(), key.as_ref())?);
        *self
            .identity
            .0
            .write()
            .unwrap_or_else(PoisonError::into_inner) = pair;
        Ok(())
    }

    /// The certificate chain as PEM, for clients to trust. It never includes the key.
    pub fn certificate_pem(&self) -> String {
        let style = ::pem::EncodeConfig::new().set_line_ending(::pem::LineEnding::LF);
        let pair = self.identity.current();
        let blocks = pair
            .cert
            .iter()
            .map(|der| ::pem::Pem::new("CERTIFICATE", der.to_vec()));
        blocks
            .map(|block| ::pem::encode_config(&block, style))
            .collect()
    }

    /// Sets the application protocols to accept (ALPN), the most preferred first.
    #[must_use]
    pub fn with_protocols(mut self, protocols: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let protocols = alpn(protocols);
        Arc::make_mut(&mut self.tcp).alpn_protocols = protocols.clone();
        Arc::make_mut(&mut self.quic).alpn_protocols = protocols;
        self
    }

    /// Accepts QUIC 0-RTT data. Off by default, and never on over TCP.
    ///
    /// Each ticket then works once (RFC 8446 section 8.1), but a client may still send the same
    /// request again on a new connection, so turn this on only where repeating one is harmless.
    #[must_use]
    pub fn with_early_data(mut self, enabled: bool) -> Self {
        let quic = Arc::make_mut(&mut self.quic);
        // RFC 9001 section 4.6.1 allows only these two values.
        (quic.max_early_data_size, quic.ticketer) = if enabled {
            (u32::MAX, Arc::new(StoredTickets) as _)
        } else {
            (0, self.quic_tickets.clone())
        };
        self
    }

    /// Uses this cipher with every client that offers it. Otherwise the client's order decides.
    #[must_use]
    pub fn with_preferred_cipher(self, cipher: Cipher) -> Self {
        let prefer = |old: &ServerConfig, versions| {
            let mut config = config(&self.identity, versions, Some(cipher));
            config.ticketer = old.ticketer.clone();
            config.session_storage = old.session_storage.clone();
            config.alpn_protocols = old.alpn_protocols.clone();
            config.max_early_data_size = old.max_early_data_size;
            Arc::new(config)
        };
        Self {
            tcp: prefer(&self.tcp, rustls::DEFAULT_VERSIONS),
            quic: prefer(&self.quic, &[&rustls::version::TLS13]),
            ..self
        }
    }

    pub(crate) fn for_tcp(&self) -> Arc<ServerConfig> {
        self.tcp.clone()
    }

    pub(crate) fn for_quic(&self) -> Arc<ServerConfig> {
        self.quic.clone()
    }

    fn new(pair: CertifiedKey) -> Result<Self, TlsError> {
        let identity = Arc::new(Identity(RwLock::new(Arc::new(pair))));
        // Each transport gets ticket keys and a store of its own, so neither honours the other's.
        let config = |versions| {
            let mut config = config(&identity, versions, None);
            config.ticketer =
                Ticketer::new().map_err(|error| TlsError::new("setting up TLS", error.into()))?;
            config.session_storage = ServerSessionMemoryCache::new(STORED_SESSIONS);
            Ok::<_, TlsError>(Arc::new(config))
        };
        let tcp = config(rustls::DEFAULT_VERSIONS)?;
        let quic = config(&[&rustls::version::TLS13])?;
        Ok(Self {
            quic_tickets: quic.ticketer.clone(),
            identity,
            tcp,
            quic,
        })
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTls").finish_non_exhaustive()
    }
}

fn config(
    identity: &Arc<Identity>,
    versions: &[&'static SupportedProtocolVersion],
    preferred: Option<Cipher>,
) -> ServerConfig {
    let mut config = ServerConfig::builder_with_provider(algorithms::for_server(preferred))
        .with_protocol_versions(versions)
        .expect("ring has cipher suites for TLS 1.2 and 1.3")
        .with_no_client_auth()
        .with_cert_resolver(identity.clone());
    config.ignore_client_order = preferred.is_some();
    config.key_log = Arc::new(KeyLogFile::new());
    config
}

fn read_pair(cert: &Path, key: &Path) -> Result<CertifiedKey, TlsError> {
    pair(
        &Pem::read("certificate file", cert)?,
        &Pem::read("key file", key)?,
    )
}

fn pair(cert: &Pem, key: &Pem) -> Result<CertifiedKey, TlsError> {
    let chain = cert.certificates()?;
    let signer = provider()
        .key_provider
        .load_private_key(key.key()?)
        .map_err(|_| key.error(Cause::UnsupportedKey))?;
    let pair = CertifiedKey::new(chain, signer);
    match pair.keys_match() {
        Ok(()) => Ok(pair),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(key.error(Cause::Mismatch(cert.name().to_owned())))
        }
        Err(error) => Err(cert.error(Cause::BadCertificate(error))),
    }
}

/// A certificate and its key, as PEM.
fn generate(names: Vec<String>) -> Result<(String, String), rcgen::Error> {
    let key = KeyPair::generate()?;
    let mut params = CertificateParams::new(names)?;
    // Clients look roots up by subject, so two of ours in one bundle must differ in it.
    let subject = format!("Carousel self-signed {:016x}", rand::random::<u64>());
    params.distinguished_name.push(DnType::CommonName, subject);
    // Trusting this certificate must not let its key vouch for other names.
    params.is_ca = IsCa::ExplicitNoCa;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    // A day back, for clients whose clocks run late.
    params.not_before = now - DAY;
    params.not_after = now + 365 * DAY;
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

/// The certificate in force. Only a handshake takes the lock.
#[derive(Debug)]
struct Identity(RwLock<Arc<CertifiedKey>>);

impl Identity {
    fn current(&self) -> Arc<CertifiedKey> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        algorithms::note_offer(hello.named_groups().unwrap_or_default());
        Some(self.current())
    }
}

/// Declines to seal tickets, so that rustls keeps sessions in its store and hands each out once.
#[derive(Debug)]
struct StoredTickets;

impl ProducesTickets for StoredTickets {
    fn enabled(&self) -> bool {
        false
    }

    fn lifetime(&self) -> u32 {
        0
    }

    fn encrypt(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn decrypt(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }
}

/// A few megabytes at most. The client of an evicted session makes a full handshake.
const STORED_SESSIONS: usize = 16_384;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
